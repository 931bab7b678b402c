#!/bin/sh
# Runs a command with dask configured to require TLS. A role reads only its own key.
set -eu
folder=$(cd "${1:?usage: with-tls.sh CERTIFICATES COMMAND...}" && pwd)
shift
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE="$folder/ca.pem"
export DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT="$folder/scheduler.pem"
export DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY="$folder/scheduler.key"
export DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT="$folder/worker.pem"
export DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY="$folder/worker.key"
export DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT="$folder/client.pem"
export DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY="$folder/client.key"
exec "$@"
