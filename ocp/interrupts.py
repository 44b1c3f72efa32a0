"""Keep a Ctrl-C from being lost.

CasADi turns a KeyboardInterrupt into a failed solve or another error, and drops one that comes
while it converts an argument. So each is also noted here, and raised again at the next checkpoint.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_noted = threading.Event()


def _note(*_: object) -> None:
    _noted.set()
    raise KeyboardInterrupt


def checkpoint() -> None:
    if _noted.is_set() and threading.current_thread() is threading.main_thread():
        raise KeyboardInterrupt


def handled() -> None:
    """Say that an interrupt has been dealt with."""
    _noted.clear()


@contextmanager
def interruptible() -> Iterator[None]:
    """It does nothing off the main thread, or if the program has a handler of its own."""
    on_main = threading.current_thread() is threading.main_thread()
    if not on_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    try:
        signal.signal(signal.SIGINT, _note)
        yield
        checkpoint()
    except Exception:
        checkpoint()
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        handled()
