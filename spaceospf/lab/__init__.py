"""A scenario in network namespaces: one for each router, with a real daemon and real forwarding.

    command ── keeper ── supervisor ─┬─ a daemon for each router
                                     ├─ channel
                                     ├─ prober
                                     └─ courier

The supervisor is process 1 of its own PID namespace, and its files are on a private tmpfs. However it ends,
the kernel takes every process, namespace and file with it.

launch.py      the command's side of starting a lab, and the keeper
client.py      talking to a lab that is up; `lab exec`
linux.py       namespaces, mounts and forks
network.py     a namespace and veths for each router and host
supervisor.py  starts the rest, follows the scenario, and measures
desk.py        answers the commands that come to a running lab
fleet.py       the lab's processes
member.py      a router's daemon, with what a lab adds to it
stock.py       BIRD and FRR as such daemons
stock_configs.py   their configurations
judge.py       what stands between the lab and convergence
channel.py     delays and drops frames as the physical network would
prober.py      sends and counts the probes of IP flows
courier.py     the same for bundle flows
explain.py     a path, or the lack of one, hop by hop
"""
