"""Runs a scenario in network namespaces, with a real daemon and real kernel forwarding for each router.

    command ── watchdog ── supervisor ─┬─ a daemon for each router
                                       ├─ the channel emulator
                                       ├─ the IP traffic generator
                                       └─ the bundle traffic generator

Every frame between two routers passes through the channel emulator, which applies the visibility, the delay
and the limits of the physical link.
The supervisor waits for routing to converge, speeds up the clock, applies the scenario's
faults and maneuvers, and collects the report. The watchdog ends the lab if the command dies.

The supervisor is process 1 of its own PID namespace, and its files are on a private tmpfs. So however it ends,
the kernel removes every process, namespace and file of the lab.

launch.py             starts a lab from the command, and runs the watchdog
client.py             sends requests to a running lab, and implements `lab exec`
supervisor.py         starts the other processes, follows the scenario and collects the results
options.py            how a lab is run, and how much its speed lengthens the routers' timers
shared_clock.py       the clock of a fast `lab run`, which waits for any process that is behind
pacer.py              moves that clock forward
control_server.py     answers the requests that are sent to a running lab
faults.py             kills and restarts routers and cuts links, by the scenario or by a command
web_status.py         answers those of the live web page
daemon_poll.py        asks the daemons for that page, without waiting for a busy one
link_watch.py         lists the links that are up, and streams their changes
flows.py              runs the traffic generators, and collects their probes
processes.py          starts, queries and kills the lab's processes
lab_daemon.py         our daemon, with the additions that a lab needs
bird_frr.py           runs BIRD and FRR, which the code calls stock routers
bird_frr_config.py    writes their configuration files
network.py            builds the namespaces and the veth pairs
linux.py              system calls for namespaces, mounts and forks
channel.py            the channel emulator
antennas.py           passes the daemons' antenna plans to the channel
links.py              its links: the queues, the transmitters and the frames in flight
python_loop.py        its inner loop, which moves frames between the sockets and the links
compiled_loop.py      sets up the same loop in C, which is used if it has been built
_compiled.c, _links.h that loop, and its links
frames.py             the layout of frames and of probes
measurements.py       adds the channel's counters and the modeled delays to the report
traffic_ip.py         sends and counts the probes of IP flows
traffic_bundles.py    sends and counts the probes of bundle flows
convergence_check.py  checks whether routing has converged
explain.py            traces a path hop by hop, or explains why there is none
"""
