#!/usr/bin/env bash
# One source and two receivers, for docs/weir.toml. Remove it with `bench.sh BENCH down`.
#
#   source --- up0 [router] down0 --- [wire] --- narrow
#                           down1 -------------- wide
#
# The wire carries KBIT and queues for 500 ms. It is a node of its own because XDP goes past the
# router's qdiscs.
set -euo pipefail

if [[ $# -ne 3 || ! $2 =~ ^(routed|bridged)$ ]]; then
    echo "usage: video.sh BENCH routed|bridged KBIT" >&2
    exit 2
fi
bench=("$(dirname "$0")/bench.sh" "$1")

if [[ $2 == routed ]]; then
    "${bench[@]}" link router:up0=10.0.0.1/24 source:eth0=10.0.0.2/24
    "${bench[@]}" link router:down0=10.0.1.1/24 wire:in
    "${bench[@]}" link router:down1=10.0.2.1/24 wide:eth0=10.0.2.2/24
else
    "${bench[@]}" link router:up0 source:eth0=10.0.0.2/16
    "${bench[@]}" link router:down0 wire:in
    "${bench[@]}" link router:down1 wide:eth0=10.0.2.2/16
    "${bench[@]}" bridge router up0 down0 down1
fi
"${bench[@]}" link wire:out narrow:eth0=10.0.1.2/24
"${bench[@]}" bridge wire in out
"${bench[@]}" shape wire:out "$3" 500
