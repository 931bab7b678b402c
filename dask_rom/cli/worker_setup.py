"""Preloaded by the workers of a local cluster."""

import signal


def dask_setup(_worker: object) -> None:
    """Leave Ctrl-C to the command, which stops its workers in good order."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
