#!/usr/bin/env bash
# Starts a scheduler that speaks TLS at this host's address. Its dashboard stays on loopback.
# Later arguments go to `dask scheduler`.
#
#     scheduler.sh ~/.mvdask-keys node1
set -euo pipefail
usage="usage: scheduler.sh KEYS_FOLDER HOST [OPTION...]"
. "${1:?$usage}/tls.env"
exec dask scheduler --protocol tls --host "${2:?$usage}" --dashboard-address 127.0.0.1:8787 "${@:3}"
