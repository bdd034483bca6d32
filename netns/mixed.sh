#!/bin/sh
# Our gateway, BIRD and FRR on one LAN, with a satellite overhead, set up by hand with iproute2.
# The three routers use conf/gateway.toml, conf/bird.conf and conf/frr.conf.
#
#     sat ── gateway ──┬── bird ── bird-host
#                      └── frr ─── frr-host
#
#     netns/mixed.sh [COMMAND]       COMMAND runs spaceospf; by default, `spaceospf`
#
# The script first enters its own namespaces, so it needs no root and leaves nothing behind.
set -eu
PATH=$PATH:/usr/sbin:/sbin:/usr/lib/frr:/usr/libexec/frr
if [ -z "${MIXED_IS_ISOLATED:-}" ]; then
    for program in ip ping bird birdc zebra ospf6d vtysh; do
        command -v $program > /dev/null && continue
        echo "$program is missing; on Debian, install iproute2, iputils-ping, bird2 and frr" >&2
        exit 2
    done
    MIXED_IS_ISOLATED=1 exec unshare --map-root-user --net --mount --pid --fork --kill-child --mount-proc "$0" "$@"
fi
[ $# -gt 0 ] || set -- spaceospf

# Make private copies of the directories that the daemons write to. FRR also requires its own group.
mount -t tmpfs tmpfs /run
conf=$(dirname "$0")/../conf
sed 's|/var/lib/|/run/|' "$conf/gateway.toml" > /run/gateway.toml
cp "$conf/bird.conf" "$conf/frr.conf" /run
mkdir /run/bird /run/frr
printf 'root:x:0:\nfrrvty:x:0:root\n' > /run/group
mount --bind /run/group /etc/group
for folder in /etc/frr /var/tmp /var/lib/frr; do
    [ ! -d $folder ] || mount -t tmpfs tmpfs $folder
done
touch /etc/frr/vtysh.conf /etc/frr/zebra.conf

for name in sat gateway bird frr bird-host frr-host; do
    ip netns add $name
    ip -n $name link set lo up
    ip netns exec $name sh -c 'cd /proc/sys/net/ipv6/conf; echo 1 > all/forwarding; echo 0 > default/accept_dad'
done

# The LAN is a bridge in the script's own namespace.
ip link add lan up type bridge mcast_snooping 0
n=1
for name in gateway bird frr; do
    ip link add to-$name up master lan type veth peer name lan0 netns $name
    ip -n $name link set lan0 up
    ip -n $name address add fd00:c::$n/64 dev lan0
    if [ $name != gateway ]; then
        ip -n $name link add hosts0 up type veth peer name eth0 netns $name-host
        ip -n $name address add fd00:c:$n::1/64 dev hosts0
        ip -n $name-host link set eth0 up
        ip -n $name-host address add fd00:c:$n::2/64 dev eth0
        ip -n $name-host route add default via fd00:c:$n::1
    fi
    n=$((n + 1))
done

ip -n gateway link add space0 up type veth peer name space0 netns sat
ip -n sat link set space0 up
ip -n gateway address add fd00::101/128 dev lo
ip -n sat address add fd00::1/128 dev lo

# The satellite is geostationary above the gateway, so it is in view whenever the script runs.
cat > /run/sat.toml <<END
router_id = "0.0.0.1"
name = "sat"
address = "fd00::1"
control_socket = "/run/sat.socket"

[trajectory.kepler]
epoch = 2026-04-28T00:00:00Z
semi_major_axis_km = 42166.26
true_anomaly_deg = 165

[[interface]]
name = "space0"
kind = "space"
END

ip netns exec sat "$@" daemon --config /run/sat.toml &
ip netns exec gateway "$@" daemon --config /run/gateway.toml &
ip netns exec bird bird -f -c /run/bird.conf &
ip netns exec frr zebra -u root -g root -P 0 &
for _ in $(seq 100); do
    [ ! -e /run/frr/zserv.api ] || break
    sleep 0.1
done
ip netns exec frr ospf6d -u root -g root -P 0 -f /run/frr.conf &

pings() {
    ip netns exec bird-host ping "$@" fd00:c:3::2 &&
        ip netns exec bird-host ping "$@" fd00::1 &&
        ip netns exec frr-host ping "$@" fd00::1
}
for _ in $(seq 40); do
    ! pings -c 1 -W 1 > /dev/null 2>&1 || break
    sleep 1
done

"$@" show neighbors
birdc show ospf neighbors
vtysh -c 'show ipv6 ospf6 neighbor'
ip -n sat -6 route show proto 89
pings -c 3 -i 0.2
