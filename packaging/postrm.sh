#!/bin/sh
set -e

if [ "$1" = remove ] && [ -d /run/systemd/system ]; then
    systemctl daemon-reload
fi
if [ "$1" = purge ]; then
    # The directory stays if a weir from elsewhere is using it.
    rmdir /run/weir/bpf /run/weir 2>/dev/null || true
fi
