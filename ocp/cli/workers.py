"""The executor that --jobs or --scheduler asks for."""

import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager

from ocp.errors import InputError, SolveError

MAX_JOBS = 61  # what Windows allows a process pool


@contextmanager
def workers(jobs: int, scheduler: str | None) -> Iterator[Executor | None]:
    if not 1 <= jobs <= MAX_JOBS:
        raise InputError(
            f"--jobs: give from 1 to {MAX_JOBS}, not {jobs}. For more, use --scheduler."
        )
    if scheduler and jobs > 1:
        raise InputError("--jobs and --scheduler both say where to run. Keep one.")
    if not scheduler and jobs == 1:
        yield None
        return
    with _cluster(scheduler) if scheduler else _processes(jobs) as executor:
        yield executor


@contextmanager
def _processes(jobs: int) -> Iterator[Executor]:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker)
    try:
        yield pool
    except BaseException as error:
        for child in set(multiprocessing.active_children()) - others:
            child.terminate()  # a batch in progress would hold up Ctrl-C
        if isinstance(error, BrokenExecutor):
            message = "a worker process died. With --out, the same command resumes the sweep."
            raise SolveError("unverified", message) from None
        raise
    finally:
        pool.shutdown()


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""
    import multiprocessing
    import signal

    def watch() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. Install this package with its extra: pip install ".[cluster]"'
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: no connection ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints."
        ) from None
    with client:
        if not client.nthreads():
            print("waiting for the scheduler to have a worker", file=sys.stderr)
        yield client.get_executor(pure=False)
