"""Recognise that a problem has no optimum, or that none was found, and say what was seen."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ocp.errors import SolveError
from ocp.methods.collocation.jumps import moving_jump
from ocp.methods.collocation.optimum import Optimum
from ocp.scheme.formulation import Formulation
from ocp.scheme.scaling import Scales
from ocp.statement.statement import Statement

_FASTEST = 1e-9  # of the duration: a state that changes this fast has met a singularity
_HUGE = 35.0  # e-folds of the objective, for each unit of its exponents


class Runaway(SolveError):
    """The objective can be made as good as one likes, by a singularity within the duration."""

    def __init__(self, statement: Statement) -> None:
        message = f"{statement.goal} has no optimum: the state can run away within the duration."
        super().__init__("unbounded", message)


def endless(
    boxed: Sequence[Optimum], first: Scales, last_chance: bool = False
) -> SolveError | None:
    """Why round after round is held back by the box, if that is clear by now.

    On the `last_chance` the solver was lost on the way, and a millionfold gain is proof enough.
    """
    steps = [x for x in boxed if x.estimate.state_error.max() < 1 and not x.violated]
    if len(steps) <= 3:
        return None
    optimum = steps[-1]
    form, path, scales = optimum.form, optimum.path, optimum.scheme.scales
    pace = np.abs(path.state.slope().series.sum(axis=1) / scales.state).max(axis=1)
    growth = max((scales.state / first.state).max(), (scales.whole / first.whole).max(initial=0))
    goal, stretch = form.statement.goal, path.duration / first.time
    weight = sum(map(abs, form.statement.powers.values()))
    gain = (steps[0].estimate.cost - optimum.estimate.cost) / weight * form.log_cost
    sudden = (path.mesh.widths / (pace + 1e-300)).min() < _FASTEST
    for x, s in zip(form.point.program.statics, path.statics, strict=True):
        if abs(s) > (28 if x.log else 1e12):
            message = f"{goal} improves for as long as {x.name} {'grows' if s > 0 else 'falls'}."
            return SolveError(
                "unbounded", f"{message} Give choose.{x.name} a {'max' if s > 0 else 'min'}."
            )
    if sudden or (gain > _HUGE * (0.4 if last_chance else 1) and 1e-3 < stretch < 1e3):
        return Runaway(form.statement)
    if stretch < 1e-7 and _done_at_start(optimum, first):
        message = "the best duration is zero: no schedule beats doing nothing. Check the goal."
    elif stretch > 1e9 and form.statement.duration[1] == np.inf:
        message = f"{goal} improves for as long as it may go on. Give goal.duration a max."
    elif growth > 1e12 or np.abs(path.state.series[..., form.point.log]).max(initial=0) > 150:
        chosen = " and the chosen parameters" * bool(form.statement.choose)
        message = f"{goal} improves without limit. Bound the controls{chosen}, or add limits."
    else:
        return None
    return SolveError("unbounded", message)


def _done_at_start(optimum: Optimum, first: Scales) -> bool:
    """Whether the trajectory has shrunk to a point that meets the final conditions."""
    form, path, paths = optimum.form, optimum.path, optimum.form.point.paths
    values = form.at(form.pack(np.zeros(form.point.ny), optimum.controls[-1], 0.0, path.statics))[0]
    final = [c.kind == "reach" for c in form.point.conditions[paths:]]
    met = ((form.lower[paths:] <= values) & (values <= form.upper[paths:]))[final].all()
    return bool(met and (np.abs(path.state.series) < 1e-5 * first.state).all())


def _label(form: Formulation, number: int, over: bool = False) -> str:
    """What the user calls a condition, on its upper side if it is `over`."""
    c, statement = form.point.conditions[number], form.statement
    own = [
        (ends[1] if over else -ends[0], not r.key, r.label)
        for r, ends in zip(statement.requirements, form.player.intervals({}), strict=True)
        if (r.kind, r.name, r.stage) == (c.kind, c.name, c.phase)
    ]
    return min(own)[2] if own else f"the join of {c.name} after {statement.phases[c.phase].name}"


def infeasible(optimum: Optimum) -> SolveError:
    """Name the condition that a minimum of the violation still breaks the most."""
    form, statement, scheme = optimum.form, optimum.form.statement, optimum.scheme
    i, over = divmod(int(np.argmax(optimum.slacks)), 2)
    c, when = form.point.conditions[i], ""
    if i < form.point.paths:
        row = int(
            np.argmax(np.abs(optimum.iterate.on_rows[scheme.limits]) * (scheme.limit_of == i))
        )
        time = scheme.arguments(optimum.iterate.w)[scheme.limit_point[row], -2] or (
            optimum.path.mesh.nodes[scheme.nearest_node[scheme.limit_point[row]]]
            * optimum.path.duration
        )
        scale, when = scheme.limit_scale[row], f" at t = {time:.5g}"
    else:
        scale = scheme.scales.points[i - form.point.paths]
    miss = optimum.slacks.max() * scale
    ends = form.upper[i] + np.array([0, miss]) if over else form.lower[i] - np.array([0, miss])
    wanted, nearest = np.exp(ends) if c.log else ends
    unit = statement.model._quantities[c.name].unit
    if c.kind == "rate" and statement.model._clock:
        unit = f"{unit or 1}/s"
    subject = _label(form, i, bool(over) or c.kind == "rate")
    others = ", ".join(
        dict.fromkeys(r.key for r in statement.requirements if r.key not in ("", subject))
    )
    return SolveError(
        "infeasible",
        f"{subject} cannot be met{' together with ' * bool(others)}{others}: it asks for "
        f"{f'{wanted:.6g} {unit}'.strip()}, and the nearest schedule that was found gives "
        f"{f'{nearest:.6g} {unit}'.strip()}{when}. Relax it, or allow another duration.",
    )


def unverified(form: Formulation, last: Optimum | None, why: str, objection: str) -> SolveError:
    """`last` is the last round that the solver finished, and `objection` that to the best one."""
    seen, remedy = _seen(last) if last else ("", "Give a guess, and bounds on the controls.")
    if corner := _corner(form) or (last and moving_jump(last, converged=False)):
        seen, remedy = corner
    elif "Invalid_Number" in why and form.statement.robust == "mean":
        seen = '"mean" takes the logarithm of the objective, which may not always be positive'
        remedy = 'Add a constant to it, or use "worst".'
    elif objection:
        seen = f"The best schedule was turned down: {objection}"
    if " stopped with " in why and not why.startswith("ipopt"):
        remedy = "Try the default solver, ipopt."
    if "time ran out" in why:
        remedy = "Allow a longer timeout."
    return SolveError(
        "unverified", f"no schedule passed the checks: {why}. {f'{seen}. ' * bool(seen)}{remedy}"
    )


def _seen(last: Optimum) -> tuple[str, str]:
    """The check that failed by most, and what helps against it."""
    form, e, mesh = last.form, last.estimate, last.path.mesh
    k = int(np.argmax(e.excess))
    when = f"near t = {(mesh.breaks[k] + mesh.widths[k] / 2) * last.path.duration:.5g}"
    if last.violated:
        label = _label(form, *divmod(int(np.argmax(last.slacks)), 2))  # type: ignore[arg-type]
        return f"The last round still missed {label}", "Give a guess that meets it, or relax it."
    if last.minimum.boxed:
        seen = f"The objective had got to {last.objective:.6g}, and was still improving"
        return seen, "Give a nearer guess or a shape, or bound the controls and the duration."
    if e.passed[k].max(initial=0) >= e.roughness[k]:
        label = _label(form, int(np.argmax(e.passed[k])), True)
        return f"{label} is passed between the nodes {when}", "Smooth that limit, or give a shape."
    if e.tail[k].max(initial=0) > 1e-3 or e.gain.sum() > e.residual_error.sum():
        name = form.point.controls[mesh.phase[k]][int(np.argmax(e.tail[k]))].name
        seen = f"{name} does not settle {when}, as when the best control chatters"
        return seen, "Give it a rate or a shape; or a guess, if it should be smooth."
    remedy = "Check that they are smooth there, and declare positive states with log=True."
    return f"The equations fail between the nodes {when}, by {e.state_error[k]:.0e}", remedy


def _corner(form: Formulation) -> tuple[str, str] | None:
    """Where the dynamics are not smooth in a control, and how to rewrite them."""
    model = form.statement.model
    rates = ca.vcat(list(model._rates.values()))
    for node in ca.Function("rates", ca.symvar(rates), [rates]).instructions_sx().nonzeros():
        called = node.is_op(ca.OP_CALL)  # CasADi 3.6 has no `is_call`, and no such nodes
        table = called and node.which_function().class_name() == "LinearInterpolant"
        for name in model._controls if table or node.is_op(ca.OP_FABS) else ():
            inputs = ca.vcat([node.dep(i) for i in range(node.n_dep())])
            if not ca.depends_on(inputs, model._quantities[name].expression):
                continue
            if table:
                seen = f"The equations have a corner in {name} at each row of a linear interpolant"
                return seen, 'Make that one with "bspline" in place of "linear".'
            return (
                f"The equations have a corner in {name}, from fabs",
                f"Write {name} as the difference of two controls that are each at least 0, and its "
                "fabs as their sum.",
            )
    return None
