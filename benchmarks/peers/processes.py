"""Install each peer in an environment of its own, and call each side in a process of its own."""

import json
import os
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from .cases import Case

CHECKOUT = Path(__file__).resolve().parents[2]
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
ENVIRONMENT = os.environ | dict.fromkeys(THREADS, "1")
# pip compiles a package that it installs, so a checkout must be allowed its bytecode too.
ENVIRONMENT.pop("PYTHONDONTWRITEBYTECODE", None)
PATIENCE = 120  # seconds for one call


@dataclass(frozen=True)
class Side:
    title: str
    name: str  # of its file in sides/, and of its environment
    distribution: str


OURS = Side("ocp", "ours", "feshbach-ocp")
OPTI = Side("casadi.Opti", "opti", "casadi")
PEERS = (
    OPTI,
    Side("YAPSS", "yapss", "yapss"),
    Side("rockit", "rockit", "rockit-meco"),
    Side("MAPTOR", "maptor", "maptor"),
)


@dataclass(frozen=True)
class Reply:
    """What a call returned and how long it took, or why it could not be made."""

    value: Any = None
    seconds: float = 0.0
    failure: str = ""


def run(*command: str | Path, timeout: float = PATIENCE) -> Reply:
    """A command's standard output, or the end of its complaint."""
    try:
        done = subprocess.run(
            command,
            cwd=CHECKOUT,
            env=ENVIRONMENT,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=timeout,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return Reply(failure=str(error))
    if done.returncode:
        return Reply(failure=(done.stderr.strip() or f"exit {done.returncode}").splitlines()[-1])
    return Reply(done.stdout)


def install(side: Side, cache: Path) -> Reply:
    """The path of a Python that has the side in it."""
    if side == OURS:
        return Reply(Path(sys.executable))
    folder = cache / side.name
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    complete = folder / "installed"  # written last, so that an interrupted install is resumed
    if not (complete.exists() and python.exists()):
        print(f"Installing {side.distribution} in {folder}", file=sys.stderr)
        for command in (
            (sys.executable, "-m", "venv", folder),
            (python, "-m", "pip", "install", "--disable-pip-version-check", side.distribution),
        ):
            if failure := run(*command, timeout=1200).failure:
                return Reply(failure=f"not installed: {failure}")
        complete.touch()
    return Reply(python)


class Worker:
    """A side's process, kept between calls, and started again if it crashes or hangs."""

    def __init__(self, side: Side, cache: Path) -> None:
        self.side = side
        self.python = install(side, cache)
        self._process: subprocess.Popen[str] | None = None

    def call(self, function: str, case: Case, *arguments: Any, timed: bool = True) -> Reply:
        if self.python.failure:
            return self.python
        process = self._process = self._process or subprocess.Popen(
            [self.python.value, "-m", f"{__package__}.worker", self.side.name],
            cwd=CHECKOUT,
            env=ENVIRONMENT,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        request = {
            "function": function,
            "case": asdict(case),
            "arguments": arguments,
            "timed": timed,
        }
        watchdog = threading.Timer(PATIENCE, process.kill)
        watchdog.start()
        try:
            print(json.dumps(request), file=process.stdin, flush=True)
            return Reply(**json.loads(process.stdout.readline()))
        except (OSError, json.JSONDecodeError):
            self.close()
            return Reply(failure=f"its process crashed, or gave no answer in {PATIENCE} s")
        finally:
            watchdog.cancel()

    def close(self) -> None:
        if self._process:
            with suppress(OSError), self._process as process:  # the pipe may be broken
                process.kill()
            self._process = None
