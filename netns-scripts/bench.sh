#!/usr/bin/env bash
# Builds a bench out of network namespaces named BENCH-NODE. Nothing in it touches the machine's
# own interfaces.
set -euo pipefail

usage() {
    cat >&2 <<'END'
usage: bench.sh BENCH link NODE:DEVICE[=ADDRESS/BITS] NODE:DEVICE[=ADDRESS/BITS]
       bench.sh BENCH node NODE                      make a node without links
       bench.sh BENCH bridge NODE PORT...            join ports in a bridge br0 that floods
       bench.sh BENCH shape NODE:DEVICE KBIT MS      limit what leaves, with a queue of MS
       bench.sh BENCH ipv6                           give each 10.0.N.H an fd00:N::H, and like routes
       bench.sh BENCH down                           remove every node
END
    exit 2
}

[[ $# -ge 2 && $1 =~ ^[a-zA-Z0-9_]+$ ]] || usage
bench=$1 verb=$2
shift 2

inside() {
    nsenter --net="/run/netns/$bench-$1" "${@:2}"
}

# Sets node, device and address from NODE:DEVICE[=ADDRESS/BITS].
split() {
    IFS=':=' read -r node device address <<<"$1"
}

make_node() {
    [[ ! -e /run/netns/$bench-$1 ]] || return 0
    ip netns add "$bench-$1"
    inside "$1" sysctl --quiet --ignore net.ipv6.conf.default.disable_ipv6=1 \
        net.ipv4.conf.all.rp_filter=0 net.ipv4.conf.default.rp_filter=0
    inside "$1" ip link set lo up
}

bring_up() {
    split "$1"
    inside "$node" ip link set dev "$device" up
    # A veth takes XDP frames only if GRO is turned on while it is up, and finishes checksums only
    # without offload.
    inside "$node" ethtool --features "$device" gro on tx off >/dev/null
    [[ -n $address ]] || return 0
    inside "$node" ip address add "$address" broadcast + dev "$device"
    # The first link with an address carries the node's multicast.
    [[ -n $(inside "$node" ip route show default) ]] || inside "$node" ip route add default dev "$device"
}

add_ipv6() {
    local device address gateway
    while read -r _ device _ address _; do
        [[ $address =~ ^10\.0\.([0-9]+)\.([0-9]+)/ ]] || continue
        inside "$1" sysctl --quiet "net/ipv6/conf/$device/accept_dad=0" "net/ipv6/conf/$device/disable_ipv6=0"
        inside "$1" ip address add "fd00:${BASH_REMATCH[1]}::${BASH_REMATCH[2]}/64" dev "$device" nodad
    done < <(inside "$1" ip -4 -oneline address)
    gateway=$(inside "$1" ip route show default)
    if [[ $gateway =~ via\ 10\.0\.([0-9]+)\.([0-9]+) ]]; then
        inside "$1" ip route add default via "fd00:${BASH_REMATCH[1]}::${BASH_REMATCH[2]}"
    fi
    inside "$1" sysctl --quiet "net.ipv6.conf.all.forwarding=$(inside "$1" sysctl --values net.ipv4.ip_forward)"
}

case $verb/$# in
link/2)
    split "$2"
    make_node "$node"
    peer=("$device" netns "$bench-$node")
    split "$1"
    make_node "$node"
    # A node that has a device of that name already is wired by other means.
    inside "$node" ip link show dev "$device" &>/dev/null ||
        inside "$node" ip link add name "$device" type veth peer name "${peer[@]}"
    bring_up "$1"
    bring_up "$2"
    ;;
node/1)
    make_node "$1"
    ;;
bridge/[2-9])
    inside "$1" ip link add br0 up type bridge mcast_snooping 0
    for port in "${@:2}"; do
        inside "$1" ip link set dev "$port" master br0
    done
    ;;
shape/3)
    split "$1"
    inside "$node" tc qdisc replace dev "$device" root tbf rate "$2kbit" burst 4500 limit $(($2 * $3 / 8))
    ;;
ipv6/0)
    for path in "/run/netns/$bench"-*; do
        add_ipv6 "${path#"/run/netns/$bench-"}"
    done
    ;;
down/0)
    for path in "/run/netns/$bench"-*; do
        [[ ! -e $path ]] || ip netns delete "${path##*/}"
    done
    ;;
*) usage ;;
esac
