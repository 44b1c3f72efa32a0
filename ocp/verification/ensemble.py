"""Play a schedule on a model's test particles, as independent clouds whose scatter is the error.

How the particles are shared out depends only on their number, and each cloud has a random stream
of its own. So a seed gives the same result on any number of cores.
"""

import math
import os
import threading
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ocp.errors import InputError
from ocp.statement.declarations import Array, Simulation
from ocp.verification.playback import Schedule

INTERVALS = 100  # between the times at which the clouds are measured
ROWS = 40  # of the controls in each interval, beside the schedule's own breaks
CLOUDS = 8  # at least: their scatter then gives the error to a quarter of itself
LARGEST = 4000  # particles in a cloud. More fall out of the cache, and leave cores idle.


@dataclass(frozen=True)
class Ensemble:
    places: Array  # fractions of the duration
    samples: dict[str, Array]  # (cloud, place); NaN where a cloud has no value

    def mean(self, name: str) -> Array:
        values = self.samples[name]
        known = np.isfinite(values)
        count = np.where(known.any(axis=0), known.sum(axis=0), np.nan)
        return np.asarray(np.where(known, values, 0).sum(axis=0) / count)

    def error(self, name: str) -> Array:
        """The standard error of the mean; 0 where fewer than two clouds have a value."""
        known = np.isfinite(self.samples[name])
        scatter, n = np.where(known, self.samples[name] - self.mean(name), 0), known.sum(axis=0)
        return np.asarray(np.sqrt((scatter**2).sum(axis=0) / np.maximum(n * (n - 1), 1)))

    def relative_error(self, powers: Mapping[str, float]) -> float:
        """Of a product of powers of the final means, with their correlations, to first order."""
        shifts = np.zeros(len(next(iter(self.samples.values()))))
        for name, power in powers.items():
            if name in self.samples and (mean := self.mean(name)[-1]):
                shifts += power * np.nan_to_num(self.samples[name][:, -1] / mean - 1)
        return float(shifts.std(ddof=1) / math.sqrt(len(shifts)))


def cores() -> int:
    """Those that this process may use, or fewer if NUMBA_NUM_THREADS says so."""
    free = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(1, int(asked) if asked.isdecimal() else free or 1)


def play(
    start: Simulation,
    parameters: Sequence[Mapping[str, float]],
    schedule: Schedule,
    controls: Sequence[str],
    count: int,
    seed: int,
    progress: Callable[[int, int], None] | None = None,
) -> Ensemble:
    """`parameters` are those of each stage."""
    even, joints = np.linspace(0, 1, INTERVALS + 1), schedule.joints
    apart = np.abs(even[1:-1, None] - np.array(joints)).min(axis=1, initial=1) > 1e-6
    places = np.unique([0, *even[1:-1][apart], *joints, 1])
    # The first leg takes no time, and only measures the start.
    legs = [
        (parameters[bisect_right(joints, a)], _ramp(schedule, controls, a, b))
        for a, b in pairwise([0, *places])
    ]
    clouds = CLOUDS * math.ceil(count / (CLOUDS * LARGEST))
    rows: list[list[Mapping[str, float]]] = [[] for _ in range(clouds)]
    stop = threading.Event()

    def follow(k: int) -> None:
        size, rng = (count + k) // clouds, np.random.default_rng([seed, k])
        with np.errstate(all="ignore"):  # a thread does not inherit the caller's
            advance = start(parameters[0], size, rng)
            for values, ramp in legs:
                if stop.is_set():
                    return
                rows[k].append(advance(values, ramp))

    pool = ThreadPoolExecutor(min(cores(), clouds))
    try:
        running = {pool.submit(follow, k) for k in range(clouds)}
        while running:  # short waits, since on Windows a Ctrl-C does not end one
            ended, running = wait(running, 0.1, FIRST_EXCEPTION)
            for future in ended:
                future.result()
            if progress:
                progress(count * sum(map(len, rows)) // (clouds * len(legs)), count)
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
    return Ensemble(places, _columns(rows))


def _ramp(schedule: Schedule, names: Sequence[str], left: float, right: float) -> dict[str, Array]:
    """Rows to be joined by straight lines. Each break has one just before it too."""
    breaks = schedule.breaks[(schedule.breaks > left) & (schedule.breaks < right)]
    places = np.sort([*np.linspace(left, right, ROWS + 1), *breaks, *np.nextafter(breaks, 0)])
    controls = schedule.controls(np.minimum(places, np.nextafter(right, 0)))
    ramp = {"time": places * schedule.duration} | dict(zip(names, controls.T, strict=True))
    for column in ramp.values():
        column.flags.writeable = False  # every cloud reads it
    return ramp


def _columns(rows: list[list[Mapping[str, float]]]) -> dict[str, Array]:
    try:
        names = list(rows[0][0].keys())
        return {n: np.array([[float(row[n]) for row in own] for own in rows]) for n in names}
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(
            "its particles must return a dict of numbers, with the same names at every call, "
            f"and not {rows[0][0]!r:.60}. Mend the function given to model.particles."
        ) from None
