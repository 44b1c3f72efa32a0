"""Show on a terminal how a long solve is getting on."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

_PATIENCE = 1.0  # seconds before anything is shown


class _Line(logging.Handler):
    """Writes each record over the one before."""

    def __init__(self) -> None:
        super().__init__()
        self._after, self._width = time.perf_counter() + _PATIENCE, 0

    def emit(self, record: logging.LogRecord) -> None:
        if time.perf_counter() > self._after:
            self.show(record.getMessage())

    def show(self, text: str) -> None:
        if text or self._width:
            sys.stderr.write(f"\r{text.ljust(self._width)}\r")
            sys.stderr.flush()
        self._width = len(text)


@contextmanager
def rounds_shown() -> Iterator[None]:
    if not sys.stderr.isatty():
        yield
        return
    logger, line = logging.getLogger("ocp.progress"), _Line()
    level = logger.level
    logger.addHandler(line)
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.removeHandler(line)
        line.show("")
