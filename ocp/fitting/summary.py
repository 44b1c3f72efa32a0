"""A fit on one screen, with each parameter in the unit in which the user wrote it."""

import math
import textwrap

import numpy as np

from ocp.files.tables import heading
from ocp.fitting.estimate import Estimate
from ocp.result.summary import aligned
from ocp.statement.resolve import MAX_UNCERTAIN

_WIDTH = 100


def summary(estimate: Estimate, gain: list[str]) -> str:
    data, problem = estimate.experiment, estimate.problem
    counts = {
        "parameter": len(estimate.z),
        "value": len(data.value),
        "shot": sum(len(run.times) for run in data.datasets),
    }
    free, values, shots = (f"{n} {word}{'s' * (n != 1)}" for word, n in counts.items())
    blocks = [
        [
            problem.description or data.statement.model.name,
            f"Verified fit of {free} to {values} from {shots} ({estimate.seconds:.2g} s)",
        ],
        _parameters(estimate),
        _correlation(estimate),
        _residuals(estimate) + [row for line in ignored(estimate) for row in _wrapped(line)],
        [row for line in gain for row in _wrapped(line)],
        _uncertainty(estimate),
        [f"warning ({notice.code}): {notice.message}" for notice in estimate.warnings],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def ignored(estimate: Estimate) -> list[str]:
    names = dict.fromkeys(name for run in estimate.experiment.datasets for name in run.ignored)
    shown = [name if name.isprintable() else ascii(name) for name in names]
    return [f"ignored columns: {', '.join(shown)}"] if names else []


def with_error(value: float, error: float) -> str:
    """As many digits as reach the second one of the error."""
    known = abs(value) / error if 0 < error < math.inf else 1e4 if error else 1e8
    digits = math.floor(math.log10(known)) + 3 if known else 1
    return f"{value:.{min(max(digits, 2), 10)}g}"


def _wrapped(line: str) -> list[str]:
    indents = {"initial_indent": "  ", "subsequent_indent": "    "}
    return textwrap.wrap(line, _WIDTH, break_long_words=False, break_on_hyphens=False, **indents)  # type: ignore[arg-type]


def _parameters(estimate: Estimate) -> list[str]:
    unknowns, cleaned = estimate.unknowns, estimate.without_outliers
    fits = [unknowns.values(z) for z in (estimate.z, cleaned) if z is not None]
    rows = [["", "start", "fitted", "error", "without outliers"][: 3 + len(fits)]]
    for j, name in enumerate(unknowns.names):
        unit, factor = estimate.unit(name)
        error = estimate.errors[j] * factor
        shown = [with_error(values[j] * factor, error) for values in fits]
        first = f"{unknowns.first[j] * factor:.8g}"
        rows.append([heading(name, unit), first, shown[0], f"{error:.2g}", *shown[1:]])
    return aligned(rows)


def _correlation(estimate: Estimate) -> list[str]:
    names, matrix = estimate.unknowns.names, estimate.correlation
    pairs = sorted(
        zip(*np.triu_indices(len(names), 1), strict=True), key=lambda at: -abs(matrix[at])
    )
    rows = [[f"{names[a]}, {names[b]}", f"{matrix[a, b]:+.3f}"] for a, b in pairs[:6]]
    return aligned([["largest correlations", ""], *rows]) if rows else []


def _residuals(estimate: Estimate) -> list[str]:
    data = estimate.experiment
    rows = [["residuals", "values", "rms", "held out"][: 3 + bool(estimate.held_out)]]
    for name, rms in data.rms(estimate.residuals).items():
        own = data.probes.quantity == data.probes.names.index(name)
        unit, factor = data.statement.model._quantities[name].unit, 1.0
        if data.logarithmic[own].all():
            unit, factor = "%", 100.0
        elif data.weighted[own].any():
            unit = "sigma" if data.weighted[own].all() else ""
        figures = (rms, estimate.held_out.get(name))
        cells = ["" if x is None else f"{x * factor:.3g} {unit}".strip() for x in figures]
        rows.append([name, str(own.sum()), *cells][: len(rows[0])])
    return aligned(rows)


def _uncertainty(estimate: Estimate) -> list[str]:
    """A table that a scenario accepts: of the errors that stay within the model's range."""
    statement, entries = estimate.problem._statement, {}
    values = estimate.unknowns.named(estimate.z)
    for (name, value), error in zip(values.items(), estimate.errors, strict=True):
        parameter, (unit, factor) = statement.model._parameters[name], estimate.unit(name)
        lower = max(parameter.bounds[0], 0.0 if parameter.positive else -math.inf)
        room = min(value - lower, parameter.bounds[1] - value)
        if 0 < 1.05 * error < room and name not in statement.choose:
            percent = unit in ("%", "percent")  # there it would mean a share of the value
            size = f"{error:.2g} {parameter.unit}" if percent else f"{error * factor:.2g} {unit}"
            size = size.strip()
            entries[name] = f'  {name} = "{size}"' if " " in size else f"  {name} = {size}"
    if not entries:
        return []
    lines = ["  # One standard deviation each, for a scenario that is to allow for them:"]
    lines += ["  [uncertainty]", *list(entries.values())[:MAX_UNCERTAIN]]
    if left := [name for name in values if name not in list(entries)[:MAX_UNCERTAIN]]:
        lines.append(f"  # left out, as a scenario would refuse the range: {', '.join(left)}")
    return lines
