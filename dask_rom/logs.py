"""What all logging shares. Every module logs under its own name, and so under ``dask_rom``."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

# Without a handler, Python itself would print warnings, and the library prints nothing.
logging.getLogger("dask_rom").addHandler(logging.NullHandler())


@contextmanager
def stage(logger: logging.Logger, label: str) -> Iterator[None]:
    """Log how long some work takes, whether or not it succeeds."""
    logger.debug("%s...", label)
    began, ending = time.perf_counter(), "was given up after"
    try:
        yield
        ending = "took"
    finally:
        logger.info("%s %s %.2f s", label, ending, time.perf_counter() - began)
