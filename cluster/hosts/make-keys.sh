#!/usr/bin/env bash
# Makes a cluster's TLS key, and tls.env, which tells Dask to use it and to refuse anything else.
# Copy the folder to the same path on every host. Whoever can read it can run code on them.
#
#     make-keys.sh ~/.mvdask-keys
set -euo pipefail
umask 077
mkdir "${1:?usage: make-keys.sh NEW_FOLDER}"
cd "$1"

# Every process shows this one certificate, and trusts no other.
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 730 \
    -subj /CN=mvdask -keyout key.pem -out cert.pem

{
    echo "export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True"
    printf 'export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=%q\n' "$PWD/cert.pem"
    for role in SCHEDULER WORKER CLIENT; do
        printf 'export DASK_DISTRIBUTED__COMM__TLS__%s__CERT=%q\n' "$role" "$PWD/cert.pem"
        printf 'export DASK_DISTRIBUTED__COMM__TLS__%s__KEY=%q\n' "$role" "$PWD/key.pem"
    done
} >tls.env
