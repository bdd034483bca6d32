#!/bin/sh
# Two satellites joined by a veth, set up by hand with iproute2.
#
#     netns/pair.sh [COMMAND]        COMMAND runs spaceospf; by default, `spaceospf`
#
# The script first enters its own namespaces, so it needs no root and leaves nothing behind.
set -eu
if [ -z "${PAIR_IS_ISOLATED:-}" ]; then
    PAIR_IS_ISOLATED=1 exec unshare --map-root-user --net --mount --pid --fork --kill-child --mount-proc "$0" "$@"
fi
[ $# -gt 0 ] || set -- spaceospf
PATH=$PATH:/usr/sbin:/sbin
mount -t tmpfs tmpfs /run

ip netns add sat1
ip netns add sat2
ip link add space0 netns sat1 type veth peer name space0 netns sat2

for n in 1 2; do
    ip -n sat$n link set lo up
    ip -n sat$n link set space0 up
    ip -n sat$n address add fd00::$n/128 dev lo
    ip netns exec sat$n sh -c 'echo 1 > /proc/sys/net/ipv6/conf/all/forwarding'

    # The satellites are 30 degrees apart in one orbit, so they are always in view of each other.
    cat > /run/sat$n.toml <<END
router_id = "0.0.0.$n"
name = "sat$n"
address = "fd00::$n"
control_socket = "/run/sat$n.socket"

[trajectory.kepler]
epoch = 2026-04-28T00:00:00Z
semi_major_axis_km = 7158
true_anomaly_deg = $((n * 30))

[[interface]]
name = "space0"
kind = "space"
END
    ip netns exec sat$n "$@" daemon --config /run/sat$n.toml &
done

for _ in $(seq 30); do
    [ -z "$(ip -n sat1 -6 route show proto 89)" ] || [ -z "$(ip -n sat2 -6 route show proto 89)" ] || break
    sleep 1
done

"$@" show neighbors --socket /run/sat1.socket
ip -n sat1 -6 route show proto 89
ip netns exec sat1 ping -c 3 fd00::2
