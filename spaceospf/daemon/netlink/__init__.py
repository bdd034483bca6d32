"""The daemon's interface to the Linux kernel, over rtnetlink.

Routes go down to the kernel through `Fib`, which also restores any that another program removes. Changes of
links and addresses come up through `watch_devices`. The daemon imports these modules only if it installs routes or
uses a network device.

fib.py            installs and removes routes in the kernel's forwarding information base (FIB)
route_monitor.py  reports the changes that others make to our routes and to connected routes
route_import.py   follows the connected networks and the kernel routes that are to be redistributed
socket_filter.py  programs with which the kernel discards the notifications that we do not need
connected.py      finds the host's own addresses and connected networks, which our routes must not displace
messages.py       encodes and decodes route messages, and requests dumps of routes, devices and addresses
constants.py      the kernel's names for message types, flags and groups
link_monitor.py   reports the state and the addresses of network devices
"""
