"""A result on one screen, in the units that its model displays."""

from collections.abc import Sequence

import numpy as np

from ocp.files.tables import heading
from ocp.result.content import Content, Facts, Particles, Spread
from ocp.result.record import samples

_SENSITIVITIES = 4
SOLVED_TO = 1e-8  # the tolerance of the optimum with which a given schedule is compared
_PIECES = 20  # a shape with more is not typed by hand
_VERDICTS = {
    "monte-carlo": "Best schedule found. Its objective is verified; it is not known to be optimal",
    "simulate": "A given schedule, replayed",
    "particles": "A given schedule, played on test particles",
}


def in_view(facts: Facts, objective: float, digits: int = 10) -> str:
    """An objective in the unit in which its quantity is shown."""
    if facts.goal == "duration":
        return f"{objective:.{digits}g} {facts.units['time']}".strip()
    view = facts.views.get(facts.goal)
    unit = view.unit if view else facts.units.get(facts.goal, "")
    return f"{objective * (view.factor if view else 1):.{digits}g} {unit}".strip()


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def summary(content: Content) -> str:
    facts = content.facts
    how = ", ".join(filter(None, (facts.method, facts.solver, f"{facts.seconds:.2g} s")))
    lines = [
        str(facts.problem.get("description") or facts.model),
        f"{_VERDICTS.get(facts.method, 'Verified local optimum')} ({how})",
        "",
        *_headline(facts),
        "",
    ]
    series, rows = samples(content), [["", "start", "end", "lowest", "highest"]]
    for name, view in facts.views.items():
        values = series[name] * view.factor
        # A field of 199 G that moves by 0.5 G needs more digits than a density does.
        spread = np.ptp(values) / (np.abs(values).max() or 1.0)
        digits = 7 if 1e-5 < spread < 0.01 else 5
        shown = (values[0], values[-1], values.min(), values.max())
        rows.append([heading(view.label, view.unit), *(f"{x:.{digits}g}" for x in shown)])
    lines += [*aligned(rows), "", *_stages(facts), *_pieces(content)]
    lines += [f"  {f.label}: {f.value:.4g} {f.unit}".rstrip() for f in facts.figures]
    if facts.closed_form:
        parts = ", ".join(f"{name} {off:.0e}" for name, off in facts.closed_form.items())
        lines.append(f"  deviation from the closed form: {parts}")
    largest = sorted(content.sensitivities().items(), key=lambda item: -round(abs(item[1]), 6))
    if largest := [item for item in largest[:_SENSITIVITIES] if abs(item[1]) >= 5e-4]:
        lines.append("  sensitivities, d ln objective / d ln parameter:")
        lines += [f"  {row}" for row in aligned([[name, f"{x:+.3f}"] for name, x in largest])]
    if facts.spread:
        lines += ["", *_spread(facts, facts.spread)]
    if facts.particles:
        lines += [*[""] * bool(lines[-1]), *_particles(facts, facts.particles), ""]
    lines += [f"warning ({notice.code}): {notice.message}" for notice in facts.warnings]
    return "\n".join(lines).rstrip()


def _goal(facts: Facts) -> dict[str, object]:
    goal = facts.problem.get("goal")
    return goal if isinstance(goal, dict) else {}


def _headline(facts: Facts) -> list[str]:
    robust = _goal(facts).get("robust")
    name = f"{robust} {facts.goal}" if robust else facts.goal
    shown, error = in_view(facts, facts.objective), f"estimated relative error {facts.error:.0e}"
    if facts.method == "particles":  # they play one shot
        name, shown = facts.goal, in_view(facts, facts.objective, 4)
        error = f"standard error {100 * facts.error:.2g} %"
    lines = [f"  {'maximise' if facts.maximize else 'minimise'} {name}: {shown}   ({error})"]
    if facts.goal != "duration":
        lines.append(f"  duration: {facts.duration:.7g} {facts.units['time']}".rstrip())
    for name, value in (facts.chosen or {}).items():
        unit = (facts.chosen_units or {}).get(name, "")
        how = "with" if facts.method in ("simulate", "particles") else "chosen"
        lines.append(f"  {how} {name}: {value:.7g} {unit}".rstrip())
    if facts.optimum is not None and facts.shortfall is not None:
        side = "short of" if facts.shortfall >= 0 else "beyond"
        gap = f"{100 * abs(facts.shortfall):.3g} % {side}"
        gap = gap if abs(facts.shortfall) > SOLVED_TO else "as good as"
        lines.append(f"  {gap} the optimum, {in_view(facts, facts.optimum)}")
    return lines


def _stages(facts: Facts) -> list[str]:
    if not facts.stages:
        return []
    rows = [["stage", *(heading(x, facts.units["time"]) for x in ("start", "end", "duration"))]]
    rows += [
        [x.name, *(f"{t:.7g}" for t in (x.start, x.end, x.end - x.start))] for x in facts.stages
    ]
    return [*aligned(rows), ""]


def _pieces(content: Content) -> list[str]:
    """A shape, as it is typed into a sequencer."""
    facts, clock = content.facts, content.facts.units["time"]
    if not facts.knots or len(facts.knots) > _PIECES + 1:
        return []
    knots = np.array(facts.knots)
    inward = 1e-11 * np.diff(knots)
    first, middle, last = (
        content.curves(x / facts.duration)
        for x in (knots[:-1] + inward, (knots[:-1] + knots[1:]) / 2, knots[1:] - inward)
    )

    def keeps_shape(name: str) -> bool:
        """Only what is linear in a control runs between its ends as that control does."""
        rise, half = (x[name] - first[name] for x in (last, middle))
        return any(
            np.abs(half * (last[u] - first[u]) - rise * (middle[u] - first[u])).max()
            <= 1e-6 * np.abs(last[u] - first[u]).max() * np.abs(rise).max()
            for u in facts.controls
        ) or np.allclose([first[name], last[name]], middle[name], rtol=1e-12, atol=0)

    columns = {heading("start", clock): knots[:-1], heading("duration", clock): np.diff(knots)}
    for name in facts.signals or facts.controls:
        view = facts.views.get(name)
        unit, factor = (view.unit, view.factor) if view else (facts.units[name], 1.0)
        if name not in facts.controls and not (view and keeps_shape(name)):
            continue
        if np.allclose([first[name], last[name]], middle[name], rtol=1e-12, atol=0):
            columns[heading(name, unit)] = middle[name] * factor
        else:
            columns[heading(f"{name} from", unit)] = first[name] * factor
            columns[heading(f"{name} to", unit)] = last[name] * factor
    taus = facts.time_constants or {}
    for name, values in taus.items():
        columns[heading("tau" if len(taus) == 1 else f"tau of {name}", clock)] = np.array(
            values, float
        )
    cells = [
        [key, *(f"{x:.7g}" if x == x else "" for x in values)] for key, values in columns.items()
    ]
    numbers = ["segment", *map(str, range(1, len(knots)))]
    return [*aligned(list(zip(numbers, *cells, strict=True))), ""]


def _particles(facts: Facts, own: Particles) -> list[str]:
    """The end of the schedule, by the rate equations and by the particles."""

    def row(label: str, factor: float, *ends: float | None) -> list[str]:
        expected, found, _ = ends
        cells = (
            "" if x is None else f"{x * factor:.{n}g}" for x, n in zip(ends, (4, 4, 2), strict=True)
        )
        off = f"{100 * (found / expected - 1):+.1f} %" if expected and found is not None else ""
        return [label, *cells, off]

    rows = [["", "rate equations", "particles", "+-", "difference"]]
    for name, view in facts.views.items():
        if name in own.mean:
            ends = own.equations.get(name, [None]), own.mean[name], own.standard_error[name]
            rows.append(row(heading(view.label, view.unit), view.factor, *(x[-1] for x in ends)))
    if facts.goal not in ("duration", *facts.views):
        noise = own.objective and abs(own.objective) * own.error
        rows.append(row(facts.goal, 1.0, own.expected, own.objective, noise))
    return [f"  at the end, with {own.count:,} test particles (seed {own.seed}):", *aligned(rows)]


def _spread(facts: Facts, spread: Spread) -> list[str]:
    fates = {"this schedule": spread.schedule}
    if spread.nominal:
        fates = {"robust schedule": spread.schedule, "nominal schedule": spread.nominal}
    rows = [[facts.goal, "centre", "worst corner", "worst", "5 %", "median", "95 %"]]
    for name, f in fates.items():
        values = (f.centre, f.worst_corner, f.worst_unseen, f.low, f.median, f.high)
        rows.append([name, *(in_view(facts, x, 4).split()[0] for x in values)])
    unit = in_view(facts, 1.0).partition(" ")[2]
    rows[0][0] = heading(facts.goal, unit)
    note = f"  across the spread (the last four columns: {spread.unseen} shots not optimised for):"
    lines = [note, *aligned(rows)]
    if spread.nominal and (facts.problem.get("limits") or _goal(facts).get("reach")):
        lines.append("  only the robust schedule is made to keep the conditions on every corner")
    return lines
