#!/bin/sh
# The service is not enabled, since its config names no interface yet. An upgrade loses no packet.
set -e

if [ "$1" = configure ] && [ -d /run/systemd/system ]; then
    systemctl daemon-reload
    systemctl try-restart weir.service
fi
