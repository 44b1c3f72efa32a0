"""The executor that --jobs or --scheduler asks for."""

import logging
import threading
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from typing import Any

from ocp.cli.common import say
from ocp.errors import InputError
from ocp.tasks.remote import bind_to_parent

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
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), bind_to_parent)
    try:
        yield pool
    except BaseException:
        for child in set(multiprocessing.active_children()) - others:
            child.terminate()  # a batch in progress would hold up Ctrl-C
        raise
    finally:
        pool.shutdown()


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Run `pip install distributed`, or in a clone: "
            'pip install ".[cluster]"'
        ) from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"--scheduler {address}: no connection ({error}). Start one with `dask scheduler`, "
            "and give the address that it prints."
        ) from None
    # Dask logs a traceback for each lost connection, and the sweep says it in one line.
    log, over = logging.getLogger("distributed.client"), threading.Event()
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        with client:
            threading.Thread(target=_watch_workers, args=(client, over), daemon=True).start()
            yield client.get_executor(pure=False)
    finally:
        over.set()
        log.setLevel(level)


def _watch_workers(client: Any, over: threading.Event) -> None:
    """Dask waits for a worker without a word, at the start or when the last one has left."""
    had_one = True
    with suppress(Exception):  # a lost scheduler is the sweep's to report
        while not over.is_set():
            if not (has_one := bool(client.nthreads())) and had_one:
                say("waiting for the scheduler to have a worker")
            had_one = has_one
            over.wait(2)
