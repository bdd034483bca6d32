"""Computations that need more than one process: parameter sweeps of the simulator, and large contact plans.

The work is divided into jobs, which are functions without arguments. `Workers.run` runs them in local
processes or on a Dask cluster, and yields each result as it becomes available. A job that raises an exception
or loses its process yields a `Failure`, and the other jobs continue.

sweep.py      the runs of a sweep, and the summary figures of each
settings.py   parses `KEY=A,B` and applies the values to a scenario file
contacts.py   computes the parts of a contact plan in parallel
jobs.py       runs jobs locally or on a cluster
processes.py  runs each job in a local process
cluster.py    runs jobs with Dask distributed, an optional dependency
outcome.py    the result of a job, or the reason why it failed
"""
