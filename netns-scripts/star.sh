#!/usr/bin/env bash
# One source, and a receiver behind a wire of each given rate. Remove it with `bench.sh BENCH down`.
#
#   source --- up0 [router] down0 --- [wire0] --- leaf0
#                           down1 --- [wire1] --- leaf1 ...
#
# Each wire queues for 200 ms, which is weir's default for `buffer`.
set -euo pipefail

if [[ $# -lt 3 || ! $2 =~ ^(routed|bridged)$ ]]; then
    echo "usage: star.sh BENCH routed|bridged KBIT..." >&2
    exit 2
fi
name=$1 kind=$2
bench=("$(dirname "$0")/bench.sh" "$name")
shift 2

# attach PORT NET FAR_END NODE: the router's side of a subnet, and its host's way to the others.
attach() {
    if [[ $kind == routed ]]; then
        "${bench[@]}" link "router:$1=10.0.$2.1/24" "$3"
        nsenter --net="/run/netns/$name-$4" ip route replace default via "10.0.$2.1"
    else
        "${bench[@]}" link "router:$1" "$3"
    fi
}

bits=$([[ $kind == routed ]] && echo 24 || echo 16)
attach up0 0 "source:eth0=10.0.0.2/$bits" source
ports=(up0) leaf=0
for rate; do
    "${bench[@]}" link "wire$leaf:out" "leaf$leaf:eth0=10.0.$((leaf + 1)).2/$bits"
    attach "down$leaf" $((leaf + 1)) "wire$leaf:in" "leaf$leaf"
    "${bench[@]}" bridge "wire$leaf" in out
    "${bench[@]}" shape "wire$leaf:out" "$rate" 200
    ports+=("down$leaf")
    leaf=$((leaf + 1))
done
if [[ $kind == routed ]]; then
    nsenter --net="/run/netns/$name-router" sysctl --quiet net.ipv4.ip_forward=1
else
    "${bench[@]}" bridge router "${ports[@]}"
fi
