#!/usr/bin/env bash
# Starts a worker with all this host's cores, or with CUDA=1 a worker for each GPU. It listens at
# the address that faces the scheduler. Later arguments go to `dask worker`.
#
#     worker.sh ~/.mvdask-keys tls://node1:8786 --memory-limit 16GB
set -euo pipefail
usage="usage: worker.sh KEYS_FOLDER tls://HOST:PORT [OPTION...]"
. "${1:?$usage}/tls.env"
exec dask ${CUDA:+cuda} worker "${2:?$usage}" --dashboard-address 127.0.0.1:0 "${@:3}"
