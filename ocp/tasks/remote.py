"""Hand calls to an executor whose other end may lack this package, or go away."""

import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from ocp.errors import InputError, SolveError
from ocp.version import VERSION

Result = TypeVar("Result")

RESUME = "With --out, the finished rows are kept, and the same command resumes the sweep."
_INSTALL = f"Install feshbach-ocp {VERSION} on every worker."


def bind_to_parent() -> None:
    """In a child process: leave Ctrl-C to the parent, and do not outlive it if it is killed."""
    import multiprocessing

    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


class _Call:
    """Unpickling it makes the call."""

    def __init__(self, payload: bytes) -> None:
        self._payload = payload

    def __reduce__(self) -> tuple[Any, ...]:
        return _called, (VERSION, self._payload)


def _called(version: str, payload: bytes) -> Any:
    if version != VERSION:
        raise InputError(f"a worker has feshbach-ocp {VERSION}. Install {version} on every worker.")
    try:
        function, arguments = pickle.loads(payload)
    except RuntimeError:  # CasADi's, whose text is of no help
        raise InputError(
            "a worker cannot unpack the model. Give it the same version of CasADi. A model that "
            "calls Python code runs only without workers."
        ) from None
    return function(*arguments)


def submit(executor: Executor, function: Callable[..., Result], *arguments: Any) -> Future[Result]:
    """Only bytes and a function of the standard library are handed over.

    So Dask's scheduler needs no package of ours, and a worker that lacks one fails inside the
    task, where Dask reports it. A task that cannot even be unpacked is retried for ever.
    """
    if isinstance(executor, ThreadPoolExecutor):
        return executor.submit(function, *arguments)
    try:
        payload = pickle.dumps((function, arguments))
    except (pickle.PicklingError, RuntimeError, TypeError, AttributeError) as error:
        raise InputError(
            f"the model cannot be sent to a worker ({error!s:.200}). Sweep it in this process."
        ) from None
    with reporting_losses():
        return executor.submit(pickle.loads, pickle.dumps(_Call(payload)))


@contextmanager
def reporting_losses() -> Iterator[None]:
    """Turn what an executor raises for a lost or unfit worker into one message."""
    try:
        yield
    except ImportError as error:
        raise InputError(f"a worker cannot run the sweep ({error}). {_INSTALL} {RESUME}") from None
    except Exception as error:
        # By name, since Dask need not be installed.
        kind, ours = type(error).__name__, isinstance(error, InputError | SolveError)
        if isinstance(error, BrokenExecutor) or kind == "KilledWorker":
            raise SolveError("unverified", f"a worker process died. {RESUME}") from None
        of_dask = type(error).__module__.startswith("distributed")
        if not ours and (of_dask or isinstance(error, CancelledError | OSError)):
            message = f"the scheduler has gone away, or cancelled the work ({kind}). {RESUME}"
            raise SolveError("unverified", message) from None
        raise
