#!/bin/sh
# Starts WORKERS processes of one thread and MEMORY each. Other workers must be able to reach HOST.
set -eu
certificates=${1:?usage: worker.sh CERTIFICATES [SCHEDULER:PORT [HOST [DASHBOARD_HOST:PORT]]]}
exec "$(dirname "$0")/with-tls.sh" "$certificates" dask worker "tls://${2:-127.0.0.1:8786}" \
    --protocol tls --host "${3:-127.0.0.1}" --dashboard-address "${4:-127.0.0.1:0}" \
    --nworkers "${WORKERS:-1}" --nthreads 1 --memory-limit "${MEMORY:-2GB}"
