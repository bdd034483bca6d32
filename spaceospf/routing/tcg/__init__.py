"""Routing of large transfers on the time-varying continuous graph (TCG), after Li, Zhang et al.

The search treats the data as a fluid. It finds the path on which the last byte arrives first, within the rates
of the links and the buffers of the relays. A real relay must receive a whole bundle before it forwards it, so
the transfer is then divided into fragments, and each fragment gets a send window on each hop.

cumulative_flow.py  cumulative bytes as a function of time, and buffer reservations
search.py           the flow over a link and over a path, and the search for the earliest completion
schedule.py         the fragments of a transfer, and their send windows
"""
