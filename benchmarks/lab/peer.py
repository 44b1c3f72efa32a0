"""What a student would write: multiple shooting with casadi.Opti and IPOPT, and no checks."""

import casadi as ca
import numpy as np

from benchmarks.lab import replay
from benchmarks.lab.gases import GASES

STEPS = 80
# The default barrier would throw the start away, and the default bounds are relaxed.
IPOPT = {"print_level": 0, "sb": "yes", "max_iter": 300, "mu_init": 1e-4, "bound_relax_factor": 0}


def solve(case):
    """The best ramp of the witness's form, started from the witness; or None if IPOPT fails."""
    problem, opti, unit = case.arguments, ca.Opti(), case.levels.max()
    start = ca.DM(np.log(case.levels / unit) if case.kind == "log" else case.levels / unit).T
    knots, stretch = opti.variable(1, start.numel()), opti.variable()
    opti.set_initial(knots, start)
    opti.set_initial(stretch, 1)
    gas = GASES[problem["model"]]
    if gas.starts_at_ceiling:
        opti.subject_to(knots[0] == start[0])
    shortest, longest = replay.ends(problem.get("duration", {}))
    bound(opti, stretch, max(shortest / case.duration, 1e-3), longest / case.duration)
    before, after = weights(start.numel(), case.kind)
    exponents, sign = replay.powers(problem)
    gains = []
    for shot, p in enumerate(replay.shots(problem)):
        step = step_function(case, p)
        y = opti.variable(gas.states, STEPS)
        inputs = {"a": knots @ before, "b": knots @ after, "h": stretch * case.duration / STEPS}
        path = step.map(STEPS)(y=ca.horzcat(ca.DM.zeros(gas.states), y[:, :-1]), **inputs)
        opti.subject_to(ca.vec(y - path["next"]) == 0)
        guess = step.mapaccum(STEPS)(0, start @ before, start @ after, case.duration / STEPS)
        opti.set_initial(y, guess[0])
        typical = dict(zip(step.name_out(), map(np.array, guess), strict=True))
        constrain(opti, case, path, typical, first=not shot)
        final = {name: path[name][-1] for name in exponents if name != "duration"}
        final["duration"] = stretch
        gains.append(sign * sum(power * ca.log(final[name]) for name, power in exponents.items()))
    if problem.get("robust") == "worst" and "duration" not in exponents:
        gain = opti.variable()
        opti.set_initial(gain, opti.value(ca.mmin(ca.vcat(gains)), opti.initial()))
        opti.subject_to(ca.vcat(gains) >= gain)
    else:
        gain = sum(gains) / len(gains)
    opti.minimize(-gain)
    quiet = {"print_time": False, "show_eval_warnings": False, "detect_simple_bounds": True}
    opti.solver("ipopt", quiet, IPOPT)
    try:
        found = opti.solve()
    except RuntimeError:
        return None
    levels = unit * (np.exp(found.value(knots)) if case.kind == "log" else found.value(knots))
    return replay.Ramp.through(levels, found.value(stretch) * case.duration, case.kind)


def weights(count, kind):
    """Matrices that take the knots to the values at the start and at the end of each step."""
    if kind == "steps":
        return (ca.sparsify(ca.DM(np.eye(count).repeat(STEPS // count, axis=1))),) * 2
    places = np.arange(STEPS + 1) * (count - 1) / STEPS
    hats = np.maximum(1 - np.abs(places - np.arange(count)[:, None]), 0)
    return ca.sparsify(ca.DM(hats[:, :-1])), ca.sparsify(ca.DM(hats[:, 1:]))


def step_function(case, p):
    """One RK4 step, and each quantity that matters at both its ends, with its slope if limited."""
    problem = case.arguments
    gas = GASES[problem["model"]]
    paced = {name for name, condition in replay.path_limits(problem) if "rate" in condition}
    y, (a, b, h, v) = ca.SX.sym("y", gas.states), (ca.SX.sym(name) for name in "abhv")
    u = case.levels.max() * (ca.exp(v) if case.kind == "log" else v)
    flow = ca.vertcat(*gas.rates(p, ca.vertsplit(y), u, ca))
    f = ca.Function("f", [y, v], [flow])
    k1 = f(y, a)
    k2 = f(y + h / 2 * k1, (a + b) / 2)
    k3 = f(y + h / 2 * k2, (a + b) / 2)
    k4 = f(y + h * k3, b)
    end = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    outputs = {"next": end}
    named = {
        *replay.powers(problem)[0],
        *problem.get("reach", {}),
        *dict(replay.path_limits(problem)),
    }
    for name, value in gas.quantities(p, ca.vertsplit(y), u, ca).items():
        watched = {name: value} if name in named else {}
        if name in paced:
            motion = ca.vertcat(flow, (b - a) / h)
            watched[f"{name}_rate"] = ca.jtimes(value, ca.vertcat(y, v), motion)
        for label, expression in watched.items():
            at = ca.Function("at", [y, v, a, b, h], [expression])
            outputs[label] = ca.vertcat(at(y, a, a, b, h), at(end, b, a, b, h))
    return ca.Function("step", [y, a, b, h], list(outputs.values()), list("yabh"), list(outputs))


def constrain(opti, case, path, typical, first):
    problem = case.arguments
    for name, condition in problem.get("reach", {}).items():
        size = typical[name][-1, -1]
        bound(opti, path[name][-1] / size, *np.divide(replay.ends(condition), size))
    for name, condition in replay.path_limits(problem):
        if not first and name in (GASES[problem["model"]].control, "field"):
            continue  # the same on every shot
        low, high = replay.ends(condition)
        if low == 0 and case.kind == "log":
            low = -np.inf
        both = path[name]
        values = ca.vec(both) if case.kind == "steps" else ca.vertcat(both[0], both[1, :].T)
        size = np.ptp(typical[name]) if name == "field" else typical[name].max()
        origin = typical[name].min() if name == "field" else 0
        bound(opti, (values - origin) / size, (low - origin) / size, (high - origin) / size)
        if "rate" in condition:
            bound(opti, ca.vec(path[f"{name}_rate"]) / condition["rate"], -1, 1)


def bound(opti, values, low, high):
    if low == high:
        opti.subject_to(values == low)
    elif np.isfinite([low, high]).any():
        opti.subject_to(opti.bounded(low, values, high))
