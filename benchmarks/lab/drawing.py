"""Draw a gas and a sensible ramp, the witness, and then a problem whose conditions that ramp meets.

Each problem has an optimum. A goal that a runaway would make infinite gets too little time for one,
and background loss rules out an endless duration.
"""

import math
from dataclasses import dataclass

import numpy as np

from benchmarks.lab import replay
from benchmarks.lab.gases import GASES, between, pick, rounded

KNOTS = 40  # pieces of a free-form witness
GOALS = ("psd", "coldest", "product", "most atoms", "least time")
TARGETED = ("most atoms", "least time")  # these stop at a target, so a runaway does them no harm
OPTICAL = 100_000  # the seeds from here on draw `optical_trap`, and those below the other models


@dataclass(frozen=True)
class Case:
    arguments: dict  # of ocp.Problem
    levels: np.ndarray  # the witness's steps or knots
    kind: str  # how they are joined: "steps", "linear" or "log"
    duration: float  # the witness's
    attained: float  # the witness's objective


def draw(seed):
    """The seed fixes the model and the kind of goal in turn, so any 25 in a row hold every pair."""
    rng = np.random.default_rng(seed)
    models = [name for name in GASES if (name == "optical_trap") == (seed >= OPTICAL)]
    turn, index = divmod(seed, len(models))
    model, goal = models[index], GOALS[(turn + index) % len(GOALS)]
    kind = pick(rng, ("log", "steps", "linear"), (0.6, 0.15, 0.25))
    if kind == "steps" and any("rate" in x for x in GASES[model].own_limits.values()):
        kind = "linear"
    spread = pick(rng, (None, "plain", "worst", "mean"), (0.6, 0.06, 0.18, 0.16))
    while not (case := attempt(rng, model, goal, kind, spread)):
        pass
    return case


def attempt(rng, model, goal, kind, spread):
    """A case, or None if the witness turns out to be no ramp that a laboratory would play."""
    gas = GASES[model]
    parameters, time = gas.draw(rng)
    problem, p, pieces = {"model": model, "parameters": parameters}, gas.values(parameters), KNOTS
    if kind != "log":
        pieces = pick(rng, (4, 5, 8, 10, 16, 20) if kind == "steps" else (1, 2, 4, 5, 8, 10))
        problem["shape"] = {"kind": kind, "segments": pieces}
    duration = rounded(time * rng.uniform(0.3, 1.5 if goal in TARGETED else 0.8))
    ideal = ramp_at_eta(gas, p, duration, rng.uniform(*gas.etas, 2))
    if ideal is None or not 0.1 <= duration <= 60:
        return None
    levels = ideal[:: 2 * KNOTS // pieces]
    if kind == "steps":
        levels = np.sqrt(levels[1:] * levels[:-1])
    if spread:
        problem["uncertainty"] = uncertainty(rng, gas, p, levels.min())
    if spread in ("worst", "mean"):
        problem["robust"] = spread
    longest = 0.85 * min(gas.runaway(shot) for shot in replay.shots(problem))
    if goal not in TARGETED and duration > longest:
        return None
    try:
        times, series = replay.play(problem, replay.Ramp.through(levels, duration, kind))
    except FloatingPointError:
        return None
    psd, eta = series["psd"], series["eta"]
    cools = psd[-1].min() > gas.least_gain * psd[0, 0] and (psd.max() < 1 or psd[0, 0] == 1)
    if not (cools and 0.6 * gas.etas[0] < eta.min() and eta.max() < 2 * gas.etas[1]):
        return None
    if replay.broken(problem, times, series):  # as yet it has only the model's own limits
        return None
    problem |= aim(rng, gas, goal, series, exact="robust" not in problem)
    problem |= timing(rng, goal, duration, longest)
    if limits := fences(rng, gas, problem, times, series):
        problem["limits"] = limits
    if faults := replay.broken(problem, times, series):
        raise AssertionError(f"the witness breaks its own problem: {faults}")
    return Case(problem, levels, kind, duration, replay.objective(problem, times, series))


def ramp_at_eta(gas, p, duration, etas):
    """The control at equal times that takes eta from one value to another, roughly; or None."""
    y, step, controls = np.zeros((gas.states, 1)), duration / (2 * KNOTS), []
    for eta in np.linspace(*etas, 2 * KNOTS + 1):
        tied = gas.starts_at_ceiling and not controls
        controls.append(gas.ceiling(p) if tied else gas.control_at(p, y[:, 0], eta))
        change = step * np.array(gas.rates(p, y, controls[-1]))
        if not np.abs(change).max() <= 0.15:
            return None
        y += change
    return np.array(controls)


def uncertainty(rng, gas, p, lowest):
    halves = {
        name: f"{math.ceil(widest * rng.uniform(0.2, 1))} %"
        for name, widest in gas.spreads.items()
        if p[name]
    }
    if "resonance_slope" in p:
        halves["field_offset"] = rounded(
            lowest / abs(p["resonance_slope"]) * between(rng, 3e-3, 3e-2)
        )
    names = rng.permutation(list(halves))[: pick(rng, (1, 2, 3), (0.35, 0.45, 0.2))]
    return {str(name): halves[name] for name in names}


def aim(rng, gas, goal, series, exact):
    """The goal and its final conditions. Those may be equalities if there is one shot."""

    def target(name, side):
        start, final = series[name][0, 0], series[name][-1]
        if exact and rng.random() < 0.35:
            return {name: float(final[0])}
        worst = final.min() if side == "min" else final.max()
        ease = abs(math.log(worst / start)) * rng.uniform(0.01, 0.1)
        return {name: {side: rounded(worst * math.exp(-ease if side == "min" else ease), 6)}}

    def keep(chance):
        return target(gas.amount, "min") if rng.random() < chance else {}

    if goal == "psd":
        stated, reach = {"maximize": "psd"}, keep(0.3)
    elif goal == "coldest":
        stated, reach = {"minimize": "temperature"}, keep(1 if gas.moved_by_control else 0.6)
    elif goal == "product":
        a, b = between(rng, 0.3, 1.2, 1), between(rng, 1, 2.5)
        exponents = {gas.amount: a} | pick(rng, ({"temperature": -b}, {"psd": b}))
        inverse = {name: -power for name, power in exponents.items()}
        stated, reach = pick(rng, ({"maximize": exponents}, {"minimize": inverse})), {}
    elif goal == "most atoms":
        stated, reach = {"maximize": gas.amount}, target("psd", "min")
    else:
        cold = "temperature" not in gas.moved_by_control and rng.random() < 0.25
        reach = target("temperature", "max") if cold else target("psd", "min")
        stated = {"minimize": "duration"}
        if rng.random() < 0.25:
            reach[gas.amount] = {"min": rounded(0.97 * series[gas.amount][-1].min(), 4)}
    return stated | ({"reach": reach} if reach else {})


def timing(rng, goal, duration, longest):
    roomy = {"max": rounded(duration * rng.uniform(1.2, 5))}
    if goal == "least time":
        return pick(rng, ({}, {"duration": roomy}), (0.7, 0.3))
    if goal == "most atoms":
        return {"duration": pick(rng, ({}, roomy, duration), (0.5, 0.25, 0.25))}
    window = {
        "min": rounded(duration / 2),
        "max": max(duration, rounded(min(longest, 3 * duration))),
    }
    endless = {} if goal == "psd" and longest == math.inf else window
    return {"duration": pick(rng, (duration, window, endless), (0.7, 0.15, 0.15))}


def fences(rng, gas, problem, times, series):
    """Limits a little outside the witness's path, so that many of them press on the optimum."""
    exponents = replay.powers(problem)[0]
    names = [gas.control, "eta", "density", "temperature", *({"field"} & series.keys())]
    steps = problem.get("shape", {}).get("kind") == "steps"
    options = [(name, key) for name in names for key in ("min", "max", "rate")[: 2 if steps else 3]]
    if list(exponents) == ["temperature"]:  # any ramp that met this limit would be optimal
        options.remove(("temperature", "min"))
    count = pick(rng, range(5), (0.1, 0.25, 0.3, 0.25, 0.1))
    chosen = [options[i] for i in rng.permutation(len(options))[:count]]
    needs_rate = "shape" not in problem and exponents.keys() & set(gas.moved_by_control)
    if needs_rate or (not steps and rng.random() < 0.3):  # the commonest limit in a laboratory
        chosen.append(("field" if "field" in series else gas.control, "rate"))
    limits, apart = {}, np.diff(times) > 1e-9 * times[-1]
    for name, key in chosen:
        origin = problem["parameters"]["resonance_field"] if name == "field" else 0.0
        values = series[name] - origin
        if key == "rate":
            slopes = np.diff(values, axis=0)[apart] / np.diff(times)[apart, None]
            bound = rounded(np.abs(slopes).max() * between(rng, 1.05, 3))
        else:
            edge, side = (values.min(), -1) if key == "min" else (values.max(), 1)
            bound = origin + rounded(edge + side * abs(edge) * between(rng, 0.01, 0.2), 4)
        limits.setdefault(name, {})[key] = bound
    return limits
