"""A router's operational state, as plain values that can be sent as JSON.

These functions only read a `Node`. The control socket looks a `show` command up in `views.VIEWS`, and the
CLI prints the rows. Times are in seconds from now, unless they are dates.

views.py   the table of all views, the counters, and the status that drivers use to check convergence
links.py   neighbors, interfaces, contact windows and neighbor history
lsdb.py    LSAs, areas, the Space Routers list, and differences in routing parameters
routes.py  the selected routes
paths.py   intermittent paths, which wait for links
web.py     the data for the web page
"""
