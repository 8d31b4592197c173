#!/usr/bin/env bash
# Starts a worker with all this host's cores, or with CUDA=1 a worker for each GPU. It listens
# only at HOST, this host's address. Later arguments go to `dask worker`.
#
#     worker.sh ~/.mvdask-keys node2 tls://node1:8786 --memory-limit 16GB
set -euo pipefail
usage="usage: worker.sh KEYS_FOLDER HOST tls://SCHEDULER:PORT [OPTION...]"
. "${1:?$usage}/tls.env"
exec dask ${CUDA:+cuda} worker "${3:?$usage}" --host "$2" --dashboard-address 127.0.0.1:0 "${@:4}"
