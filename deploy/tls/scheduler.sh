#!/bin/sh
# Starts a scheduler. Its dashboard is plain HTTP, with no login.
set -eu
certificates=${1:?usage: scheduler.sh CERTIFICATES [HOST:PORT [DASHBOARD_HOST:PORT]]}
address=${2:-127.0.0.1:8786}
exec "$(dirname "$0")/with-tls.sh" "$certificates" dask scheduler --protocol tls \
    --host "${address%:*}" --port "${address##*:}" --dashboard-address "${3:-127.0.0.1:8787}"
