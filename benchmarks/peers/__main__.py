"""Time ocp beside hand-tuned peers, each installed from PyPI, and print Markdown tables."""

import argparse
import os
import platform
import re
import sys
import tempfile
from collections.abc import Iterable
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from ocp.version import VERSION

from . import speed, wrong_answers
from .processes import OPTI, OURS, PEERS, Worker, run
from .tables import section, table

PARTS = {  # the function, and the peers that it needs
    "first-solve": (speed.first_solve, PEERS),
    "sweep": (speed.sweep, [OPTI]),
    "process": (speed.process, [OPTI]),
    "wrong-answers": (lambda workers, _: wrong_answers.count(workers), PEERS),
}


def _processor() -> str:
    with suppress(OSError):  # only Linux has this file
        if found := re.search(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text("utf-8")):
            return found[1]
    return platform.processor() or platform.machine()


def _version(worker: Worker, distribution: str) -> str:
    if distribution == OURS.distribution:  # the checkout runs, whatever is installed
        return VERSION
    if worker.python.failure:
        return "-"
    code = "import importlib.metadata as m, sys; print(m.version(sys.argv[1]))"
    return (run(worker.python.value, "-c", code, distribution).value or "-").strip()


def _machine(workers: Iterable[Worker]) -> str:
    rows = [
        [w.side.title, *(_version(w, name) for name in (w.side.distribution, "casadi", "numpy"))]
        for w in workers
    ]
    return section(
        "Versions and hardware",
        f"{_processor()}, {os.cpu_count()} logical cores (one used), {platform.system()} "
        f"{platform.machine()}, Python {platform.python_version()}.",
        table(["", "Version", "CasADi", "NumPy"], rows),
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers", description=__doc__)
    parser.add_argument(
        "--only", action="append", choices=PARTS, help="run this part alone; may be repeated"
    )
    parser.add_argument(
        "--repeats", type=int, default=9, help="runs in each median (default: %(default)s)"
    )
    parser.add_argument(
        "--cache",
        type=Path,
        default=Path(tempfile.gettempdir()) / "ocp-peers",
        help="folder of the peers' environments; delete it to upgrade them (default: %(default)s)",
    )
    options = parser.parse_args()
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    parts = [part for name, part in PARTS.items() if name in (options.only or PARTS)]
    sides = [OURS, *(peer for peer in PEERS if any(peer in needed for _, needed in parts))]
    with ExitStack() as stack:
        cache = options.cache.resolve()
        workers = {side: stack.enter_context(closing(Worker(side, cache))) for side in sides}
        print(_machine(workers.values()), flush=True)
        for measure, _ in parts:
            print(measure(workers, options.repeats), flush=True)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
