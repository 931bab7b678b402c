#!/bin/sh
# Runs a dask-rom command on the cluster.
set -eu
: "${3:?usage: client.sh CERTIFICATES SCHEDULER:PORT COMMAND [ARGUMENT...]}"
certificates=$1 scheduler=$2
shift 2
exec "$(dirname "$0")/with-tls.sh" "$certificates" dask-rom "$@" --scheduler "tls://$scheduler"
