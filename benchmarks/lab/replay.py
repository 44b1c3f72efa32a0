"""Play a ramp with SciPy on every shot of a problem, and see what it attains and what it breaks.

A problem is the arguments of `ocp.Problem`, in SI numbers.
"""

import itertools
import json
import math
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.polynomial.chebyshev import chebval
from scipy.integrate import solve_ivp

from benchmarks.lab.gases import GASES

# How far a condition may be missed: of the target, of the quantity's range, and of the rate.
REACH_SLACK, LIMIT_SLACK, RATE_SLACK = 1e-6, 1e-5, 1e-3
SAMPLES = 400
MAX_CALLS = 5000  # on one piece; below eta = 4, evaporation creates atoms and turns stiff


@dataclass(frozen=True)
class Ramp:
    """A control, as a Chebyshev series between each pair of times."""

    times: np.ndarray
    series: list
    log: bool = False  # whether the series are those of its logarithm

    @classmethod
    def through(cls, levels, duration, kind):
        """Equal "steps", or "linear" or "log" pieces between knots."""
        values = np.log(levels) if kind == "log" else np.asarray(levels)
        lines = [[(b + a) / 2, (b - a) / 2] for a, b in itertools.pairwise(values)]
        series = [[x] for x in values] if kind == "steps" else lines
        return cls(np.linspace(0, duration, len(series) + 1), series, kind == "log")

    @classmethod
    def of(cls, solution, control):
        """Read from the result file, which says where the control may jump or bend."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "result.json")
            solution.save(path)
            curves = json.loads(path.read_text("utf-8"))["curves"]
        curve = curves["series"][control]
        return cls(solution.duration * np.array(curves["breaks"]), curve["chebyshev"], curve["log"])

    def value(self, piece, place):
        """`place` runs from -1 to 1 across the piece."""
        value = chebval(place, self.series[piece])
        return np.exp(value) if self.log else value


def shots(problem):
    """The parameters of the centre, and of every corner if the goal is robust."""
    centre = GASES[problem["model"]].values(problem["parameters"])
    if not problem.get("robust"):
        return [centre]
    ends = []
    for name, half in problem["uncertainty"].items():
        size = float(half.rstrip(" %")) / 100 * centre[name] if isinstance(half, str) else half
        ends.append([(name, centre[name] - size), (name, centre[name] + size)])
    return [centre, *(centre | dict(corner) for corner in itertools.product(*ends))]


def play(problem, ramp, accuracy=1e-10):
    """Times, which repeat at each break, and the quantities by name as arrays (time, shot)."""
    gas, each = GASES[problem["model"]], shots(problem)
    varied = problem["uncertainty"] if len(each) > 1 else ()
    p = each[0] | {name: np.array([shot[name] for shot in each]) for name in varied}
    y, times, states, controls = np.zeros(gas.states * len(each)), [], [], []

    def rates(place, y, piece, half, calls):
        if next(calls) > MAX_CALLS:
            raise FloatingPointError(f"the replay stalls after t = {ramp.times[piece]:.6g}")
        rows = y.reshape(gas.states, -1)
        return half * np.concatenate(gas.rates(p, rows, ramp.value(piece, place)))

    for piece, (start, end) in enumerate(itertools.pairwise(ramp.times)):
        half, share = (end - start) / 2, (end - start) / ramp.times[-1]
        places = np.linspace(-1, 1, 7 + int(SAMPLES * share))
        options = {"rtol": accuracy, "atol": accuracy, "first_step": min(2, 0.1 / max(share, 0.01))}
        options["args"] = piece, half, itertools.count()
        with np.errstate(all="ignore"):  # a trial step may overflow, and is then rejected
            run = solve_ivp(rates, (-1, 1), y, "DOP853", places, **options)
        if not run.success:
            raise FloatingPointError(f"the replay fails after t = {start:.6g}")
        y = run.y[:, -1]
        times.append(start + half * (places + 1))
        states.append(run.y.reshape(gas.states, len(each), -1).transpose(0, 2, 1))
        controls.append(ramp.value(piece, places))
    u = np.concatenate(controls)[:, None].repeat(len(each), axis=1)
    return np.concatenate(times), gas.quantities(p, np.concatenate(states, axis=1), u)


def powers(problem):
    """The goal's exponents by name, and 1 if it is maximised or else -1."""
    sign = 1 if "maximize" in problem else -1
    goal = problem["maximize" if sign > 0 else "minimize"]
    return ({goal: 1} if isinstance(goal, str) else goal), sign


def objective(problem, times, series):
    exponents, sign = powers(problem)
    final = {name: values[-1] for name, values in series.items()} | {"duration": times[-1:]}
    logs = sum(power * np.log(final[name]) for name, power in exponents.items())
    return math.exp(logs.mean() if problem.get("robust") == "mean" else sign * min(sign * logs))


def advantage(problem, value, other):
    """The logarithm of the factor by which one objective is better than another."""
    return powers(problem)[1] * math.log(value / other)


def ends(condition):
    if isinstance(condition, dict):
        return condition.get("min", -math.inf), condition.get("max", math.inf)
    return condition, condition


def path_limits(problem):
    """Pairs of a name and its {min, max, rate}: the model's own, and then the problem's."""
    gas = GASES[problem["model"]]
    bounds = {"min": 0.0, "max": gas.ceiling(shots(problem)[0])}
    return [(gas.control, bounds), *gas.own_limits.items(), *problem.get("limits", {}).items()]


def broken(problem, times, series):
    """What fails on any shot, in words."""
    faults = []

    def check(label, values, condition, slack):
        low, high = ends(condition)
        if not (miss := np.maximum(low - values, values - high).max()) <= slack:
            faults.append(f"{label} is missed by {miss:.3g}, where {slack:.1g} is allowed")

    check("duration", times[-1:], problem.get("duration", {}), 1e-9 * times[-1])
    if (gas := GASES[problem["model"]]).starts_at_ceiling:
        first = gas.ceiling(shots(problem)[0])
        check("the start", series[gas.control][0], first, REACH_SLACK * first)
    for name, condition in problem.get("reach", {}).items():
        final = series[name][-1]
        check(f"reach.{name}", final, condition, REACH_SLACK * final.min())
    for name, condition in path_limits(problem):
        values = series[name]
        # A field is nearly all offset, so its own size says nothing.
        size = np.abs(values - (problem["parameters"]["resonance_field"] if name == "field" else 0))
        check(f"limits.{name}", values, condition, LIMIT_SLACK * max(np.ptp(values), size.min()))
        if "rate" in condition:
            allowed = condition["rate"] * (1 + RATE_SLACK) * np.diff(times)[:, None]
            excess = np.abs(np.diff(values, axis=0)) - allowed
            check(f"limits.{name}.rate", excess, {"max": 0}, 1e-7 * size.max())
    if "shape" in problem and not has_shape(problem, times, series):
        faults.append("the control does not have the shape")
    return faults


def has_shape(problem, times, series):
    shape, control = problem["shape"], series[GASES[problem["model"]].control][:, 0]
    places = times / times[-1] * shape["segments"]
    inside = np.abs(places - places.round()) > 1e-6
    places, control = places[inside, None], control[inside]
    if shape["kind"] == "steps":
        basis = 1.0 * (np.floor(places) == np.arange(shape["segments"]))
    else:
        basis = np.maximum(1 - np.abs(places - np.arange(shape["segments"] + 1)), 0)
    fitted = basis @ np.linalg.lstsq(basis, control, rcond=None)[0]
    return np.abs(fitted - control).max() <= 1e-8 * control.max()


def assess(problem, ramp):
    """The objective that a ramp attains, and the conditions that it breaks."""
    try:
        times, series = play(problem, ramp)
    except FloatingPointError as error:
        return math.nan, [str(error)]
    return objective(problem, times, series), broken(problem, times, series)


def faults_of(problem, solution, attained):
    """All that is wrong with a solution, given the objective of some feasible ramp."""
    value, faults = assess(problem, Ramp.of(solution, GASES[problem["model"]].control))
    tolerance = max(1e-6, 10 * solution.error)
    if not abs(solution.objective / value - 1) <= tolerance:
        faults.append(f"it claims {solution.objective:.9g}, and its ramp gives {value:.9g}")
    if advantage(problem, value, attained) < -tolerance:
        faults.append(f"its ramp gives {value:.9g}, and a known ramp gives {attained:.9g}")
    return faults
