"""Work that outgrows one process: sweeps of the simulator, and large contact plans.

settings.py    `KEY=A,B` into changes to a scenario file
sweep.py       the runs of a sweep, and a row for each
contacts.py    where the parts of a contact plan are worked out
jobs.py        running jobs here or there, with a progress bar
outcome.py     a job's result, or why it has none
processes.py   here: a process for each job
cluster.py     there: Dask distributed, which is optional
"""
