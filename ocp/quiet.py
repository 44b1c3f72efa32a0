"""Catch what one thread writes to sys.stderr or sys.stdout, where CasADi puts its notices.

`contextlib.redirect_stderr` will not do: when two threads overlap, the later one puts back the
earlier one's buffer, and every message of the process is lost from then on.
"""

import io
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, Literal

_lock = threading.Lock()
_thread = threading.local()


class _Switch:
    """Stands in for a stream, which still gets what the other threads write."""

    def __init__(self, stream: Any, key: str) -> None:
        self.stream, self.key, self.users = stream, key, 0

    def write(self, text: str) -> int:
        target = getattr(_thread, self.key, None) or self.stream
        return len(text) if target is None else target.write(text)  # pythonw has no stderr

    def __getattr__(self, name: str) -> Any:
        return getattr(getattr(_thread, self.key, None) or self.stream, name)


@contextmanager
def captured(key: Literal["stdout", "stderr"]) -> Iterator[io.StringIO]:
    """Yields the text that this thread writes to that stream meanwhile."""
    outer, buffer = getattr(_thread, key, None), io.StringIO()
    with _lock:
        current = getattr(sys, key)
        switch = current if isinstance(current, _Switch) else _Switch(current, key)
        switch.users += 1
        setattr(sys, key, switch)
    try:
        setattr(_thread, key, buffer)
        yield buffer
    finally:
        setattr(_thread, key, outer)
        with _lock:
            switch.users -= 1
            if not switch.users and getattr(sys, key) is switch:
                setattr(sys, key, switch.stream)


captured_stderr = partial(captured, "stderr")
