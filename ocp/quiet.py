"""Catch what one thread writes to sys.stderr, where CasADi puts its notices.

`contextlib.redirect_stderr` will not do: when two threads overlap, the later one puts back the
earlier one's buffer, and every message of the process is lost from then on.
"""

import io
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_thread = threading.local()


class _Switch:
    """Stands in for a stream, which still gets what the other threads write."""

    def __init__(self, stream: Any) -> None:
        self.stream, self.users = stream, 0

    def write(self, text: str) -> int:
        target = getattr(_thread, "buffer", None) or self.stream
        return len(text) if target is None else target.write(text)  # pythonw has no stderr

    def __getattr__(self, name: str) -> Any:
        return getattr(getattr(_thread, "buffer", None) or self.stream, name)


@contextmanager
def captured_stderr() -> Iterator[io.StringIO]:
    """Yields the text that this thread writes to sys.stderr meanwhile."""
    outer, buffer = getattr(_thread, "buffer", None), io.StringIO()
    with _lock:
        current: Any = sys.stderr
        switch = current if isinstance(current, _Switch) else _Switch(current)
        switch.users += 1
        sys.stderr = switch
    try:
        _thread.buffer = buffer
        yield buffer
    finally:
        _thread.buffer = outer
        with _lock:
            switch.users -= 1
            current = sys.stderr
            if not switch.users and current is switch:
                sys.stderr = switch.stream
