"""The data of an OSPF instance.

These classes hold data, answer questions about it, and start timers. They send no packets, run no state machine
and import no procedure. A timer is labeled with a `TimerKind`, and `ospf/instance.py` lists the procedure that runs
for each kind.

instance.py         the whole instance, the Hello cache and the Space Routers list
interfaces.py       areas, interfaces, neighbors and scheduled links, which refer to each other
procedures.py       what each procedure keeps for an interface or a neighbor, such as the retransmission list
sparse_flooding.py  what sparse flooding keeps for a neighbor
derivation.py       what is kept about the derived links of a space area
lsdb.py             the link-state database (LSDB) of one flooding scope, and its limits
originator.py       the LSAs that this router wants in an LSDB
restart.py          graceful restart, including what is saved for the next run
timers.py           the kinds of timer
"""
