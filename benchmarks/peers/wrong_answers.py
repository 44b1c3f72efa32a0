"""Count the answers that a side reports as a success although they are wrong."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from .cases import P2, P3, P4, Case
from .processes import OURS, Reply, Side, Worker
from .reference import optimum
from .tables import relative_error, section, table

DURATIONS = {P2: (0.5, 1.541, 2.0), P3: (0.8, 1.4, 1.95, 2.1), P4: (1.58, 1.9, 1.99, 1.999, 2.1)}
MESHES = (None, (5, 4), (10, 5), (20, 5))  # the tuned one, then uniform (segments, degree)
GUESSES = (2, 4, 5.5, 8)


def _row(runs: Sequence[tuple[Case, Reply]]) -> list[object]:
    ran = [(optimum(case), reply.value) for case, reply in runs if not reply.failure]
    if not ran:
        return ["failed", *"-" * 5]
    answers = [(value, exact) for exact, value in ran if value is not None]
    errors = [relative_error(*answer) for answer in answers]
    return [
        len(runs),
        len(answers),
        sum(error > 1e-6 for error in errors),
        sum(error > 1e-2 for error in errors),
        sum(math.isinf(exact) for _, exact in answers),
        len(runs) - len(answers) - sum(math.isinf(exact) and v is None for exact, v in ran),
    ]


def count(workers: Mapping[Side, Worker]) -> str:
    cases = [replace(case, duration=d) for case, durations in DURATIONS.items() for d in durations]
    runs = {}
    for side, worker in workers.items():
        if side == OURS:
            calls = [(replace(case, guess=guess),) for case in cases for guess in GUESSES]
        else:
            calls = [(case, mesh) for case in cases for mesh in MESHES]
        runs[side] = [(call[0], worker.call("solve", *call, timed=False)) for call in calls]
    durations = "; ".join(f"{c.name} at {', '.join(map(str, d))}" for c, d in DURATIONS.items())
    meshes = ", ".join(f"{segments} of degree {degree}" for segments, degree in MESHES[1:])
    header = ["", "Runs", "Successes", "Over 1e-6 off", "Over 1e-2 off", "Past the runaway"]
    return section(
        "Wrong answers reported as success",
        f"Durations: {durations}. A peer keeps its variables and options for the case, on its "
        f"tuned mesh and on equal segments ({meshes}). ocp has no mesh to choose, and starts from "
        f"eta = {', '.join(map(str, GUESSES))} instead. Without loss there is no optimum past the "
        "runaway at 2, so a success there is wrong in all three columns. A side gives up when it "
        "reports a failure although there is an optimum, or crashes.",
        table([*header, "Gave up"], [[side.title, *_row(r)] for side, r in runs.items()]),
        failures=[(side.title, reply.failure) for side, r in runs.items() for _, reply in r],
    )
