"""The I/O driver that runs a `Node` on Linux, with asyncio.

A node opens no socket and reads no clock. `Daemon` passes it each input together with the time: an OSPF packet,
a device change, an expired timer or a request from the control socket. After every input, `Daemon.flush_outputs`
takes what the node has produced and carries it out. It installs route changes in the kernel's FIB, sends packets,
writes bundles to disk, writes the log, and sets one timer for the node's next deadline.

`run_service` runs one `Daemon` after another. A configuration change that cannot be applied in place becomes a
graceful restart, during which the kernel keeps forwarding.

daemon.py        `Daemon`: starts the parts below and dispatches their events
service.py       systemd notification, configuration reload and graceful restart
kernel_driver.py follows the network devices, installs routes and imports them
interfaces.py    brings interfaces up and down as network devices change
host_checks.py   warnings about the host's addresses and sysctls
route_writer.py  passes route changes to the FIB in slices
bpa_driver.py    connects the bundle protocol agent (BPA) to its store and its sockets
state.py         the files that one run leaves for the next
antenna_file.py  the antenna plan, for an antenna controller
clock.py         the wall clock, or the faster clock of a lab
log_limit.py     writes the node's log at a limited rate
preload.py       imports what the configuration needs, before any timer runs
heap.py          returns unused memory to the kernel
threads.py       blocking calls that must not delay the exit
metrics.py       Prometheus metrics
sqlite_store/    the bundle store, in SQLite and in payload files
netlink/         the kernel's FIB, and notifications about routes and devices
sockets/         the sockets of OSPF and of the convergence-layer adapters (CLAs)
control/         the control socket's server, its APIs and its clients
"""
