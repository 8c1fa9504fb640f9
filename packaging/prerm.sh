#!/bin/sh
# The programs would go on forwarding without the package.
set -e

if [ "$1" = remove ]; then
    if [ -d /run/systemd/system ]; then
        systemctl disable --now weir.service
    fi
    weir detach || echo "weir's programs may still be attached; a reboot removes them" >&2
    if [ -d /run/systemd/system ]; then
        systemctl stop run-weir-bpf.mount
    fi
fi
