"""``-v`` and ``-vv``: showing the package's log on stderr."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

from typer import Option

_STARTED = time.time()
Verbosity = Annotated[
    int,
    Option(
        "--verbose",
        "-v",
        count=True,
        show_default=False,
        metavar="",
        help="Log each choice, retry and stage's time, and dask's warnings. -vv logs more.",
    ),
]


class _Stderr(logging.Handler):
    """Looks up stderr for each line, since a progress bar replaces it while it is drawn."""

    def emit(self, record: logging.LogRecord) -> None:
        print(f"{record.created - _STARTED:7.2f} s  {self.format(record)}", file=sys.stderr)


@contextmanager
def logging_to_stderr(verbosity: int) -> Iterator[None]:
    """Show choices and times at verbosity 1, and details too from 2 on."""
    logger, handler = logging.getLogger("dask_rom"), _Stderr()
    earlier = logger.level
    if verbosity:
        logger.setLevel(logging.DEBUG if verbosity > 1 or earlier == logging.INFO else logging.INFO)
        logger.handlers = [one for one in logger.handlers if not isinstance(one, _Stderr)]
        logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(earlier)
