"""The warnings of a fit: what the data leave open, and where the model does not describe them."""

import numpy as np

from ocp.fitting import statistics
from ocp.fitting.experiment import Experiment
from ocp.fitting.levenberg import Point
from ocp.fitting.statistics import CHANCE, Covariance, Regression
from ocp.fitting.unknowns import Unknowns
from ocp.methods.answer import Notice
from ocp.statement.declarations import Array, Mask

_NEGLIGIBLE = 1e-5  # a residual, over the size of its quantity, in which no pattern matters
_LINKED = 0.95  # the correlation above which two loose unknowns are loose together
_SHARE = 0.1  # of a loose unknown's relative error, below which its partner counts as fixed
_RUNAWAY = np.log(1e3)  # how far a positive unknown has grown, if it is taken to have no end
_NAMED = 10  # outliers that get a warning each

ALIASED = Notice(
    "aliased",
    "the fitted model swings back and forth between the shots, so another frequency may fit as "
    "well. Start from one that you know, or add shots less than half a period apart.",
)


def _regression(data: Experiment, point: Point) -> Regression:
    floor = np.where(data.weighted, 1.0, _NEGLIGIBLE * data.scale)
    group, factor = 2 * data.probes.quantity + data.weighted, _unbiased(data, point.r)
    return Regression(point.r * factor, point.jacobian * factor[:, None], group, floor)


def _unbiased(data: Experiment, r: Array) -> Array:
    """Each stated error, over what it would be if its datum lay on the model.

    An error that is a share of its datum, or the root of it, carries the datum's noise, and that
    would pass for a pattern. The power in error ~ datum^power is found for each series.
    """
    model, factor = data.value + r * data.error, np.ones(len(r))
    usable = np.isfinite(ratio := np.log(data.value / model))
    for series in np.unique(data.series[usable]):
        own = usable & (data.series == series)
        terms = np.column_stack([ratio[own], np.log(np.abs(model[own])), np.ones(own.sum())])
        power = np.linalg.lstsq(terms, np.log(data.error[own]), rcond=None)[0][0]
        factor[own] = np.exp(np.clip(power, 0, 1) * ratio[own])
    return factor


def loose(unknowns: Unknowns, point: Point, covariance: Covariance) -> Mask:
    """The unknowns whose error is larger than they are.

    One that started at 0 may well be 0, and then only a partner shows that it is not fixed.
    """
    linked = (np.abs(covariance.correlation) > 0.99).sum(axis=0) > 1
    large = covariance.errors > unknowns.sizes(point.z)
    found: Mask = np.isinf(covariance.errors) | (large & ((unknowns.first != 0) | linked))
    return found


def is_poor(data: Experiment, point: Point) -> bool:
    """Whether a minimum is little better than a constant, or leaves a pattern."""
    means = np.bincount(data.probes.quantity, data.value) / np.bincount(data.probes.quantity)
    flat = data.residuals(means[data.probes.quantity])[0]
    return bool(point.cost > 0.1 * flat @ flat or misfit(data, point))


def is_open(unknowns: Unknowns, data: Experiment, point: Point) -> bool:
    """Whether an unknown is loose or on a bound, as it often is at a false minimum."""
    covariance = statistics.covariance(point.jacobian, point.r, data.weighted)
    return bool(loose(unknowns, point, covariance).any() or (point.z == point.bounds).any())


def undetermined(unknowns: Unknowns, point: Point, covariance: Covariance) -> list[Notice]:
    left, notices = loose(unknowns, point, covariance), []
    endless, correlation = np.isinf(covariance.errors), np.abs(covariance.correlation)
    linked = correlation > np.where(np.outer(endless, endless), 1e-3, _LINKED)
    relative = unknowns.slopes(point.z) / unknowns.values(point.z)  # d ln value / dz
    shares = np.sqrt(np.diag(covariance.matrix)) * np.abs(relative)
    while left.any():
        first = np.argmax(left)
        # One that moves far less along the valley is fixed, however well it is correlated.
        own = np.flatnonzero(linked[first] & (left | (shares > _SHARE * shares[first])))
        left[own], names = False, [unknowns.names[j] for j in own]
        remedy = "Hold one at a known value, or add a run that tells them apart."
        if len(own) == 1:
            cause = "its error exceeds its size" if point.norms[first] else "no datum depends on it"
            grown = unknowns.log[first] and point.z[first] > unknowns.start[first] + _RUNAWAY
            if grown and point.step[first] > 1:
                cause = "the fit only gets better as it grows, to ever less effect"
            message = f"the data do not fix {names[0]}: {cause}."
            remedy = "Hold it at a known value, or measure something that it changes."
        elif len(own) == 2 and np.isfinite(relative[own]).all():
            a, b = own
            power = -covariance.matrix[a, b] / covariance.matrix[b, b] * relative[a] / relative[b]
            exponent = f"{abs(power):.2g}"
            product = f"{names[0]} {'*' if power > 0 else '/'} {names[1]}"
            product += "" if exponent == "1" else f"^{exponent}"
            message = f"the data fix {names[0]} and {names[1]} only in the combination {product}."
            message += " That form is a tangent, taken at these values." * (exponent != "1")
        else:
            message = f"the data do not fix {', '.join(names)}: each can make up for the others."
        notices.append(Notice("undetermined", f"{message} {remedy}"))
    return notices


def bounds(unknowns: Unknowns, point: Point, units: list[str]) -> list[Notice]:
    """A positive unknown cannot reach 0, but a step in the value itself would take it there."""
    values, notices = unknowns.values(point.z), []
    scale = np.where(point.norms > 0, point.norms, 1.0)
    step = np.linalg.lstsq(point.jacobian / scale, -point.r, rcond=1e-8)[0] / scale
    vanishing = unknowns.log & (step < -1) & (values < 1e-3 * unknowns.first)
    pressed = (point.z == point.bounds).any(axis=0) & (point.norms > 0)
    for j in np.flatnonzero(pressed | vanishing):
        value = f"{values[j] if pressed[j] else 0:g} {units[j]}".strip()
        message = (
            f"{unknowns.names[j]} ends at its bound, {value}, so its error is one-sided. If that "
            "value is wrong, widen the bound or look for what the model lacks."
        )
        notices.append(Notice("bound", message))
    return notices


def misfit(data: Experiment, point: Point, scatter: bool = True) -> list[Notice]:
    """Residuals that follow a pattern, or that `scatter` more than their stated errors."""
    regression, names = _regression(data, point), data.probes.names
    remedy = "The model lacks something, or a parameter that is held is wrong"
    for variable in dict.fromkeys(name for own in data.datasets for name in own.variables):
        found = statistics.trend(regression, data.series, np.nan_to_num(data.column(variable)))
        if found is not None:
            run, quantity = divmod(found, len(names))
            message = (
                f"the residuals are not noise: those of {names[quantity]} in "
                f"{data.datasets[run].label} follow a pattern in {variable}. {remedy}, and the "
                "errors are too small. Look at the plot, and free more parameters."
            )
            return [Notice("misfit", message)]
    r = point.r[data.weighted]
    freedom = len(r) - len(point.z) * data.weighted.mean()
    if scatter and freedom >= 1 and statistics.f_tail(r @ r / freedom, freedom) < CHANCE:
        message = (
            f"the residuals are {np.sqrt(r @ r / freedom):.3g} times the stated errors (chi^2 = "
            f"{r @ r:.4g} for {freedom:.0f} degrees of freedom). {remedy}, or the stated errors "
            "are too small. The errors of the fit are too small by at least that factor."
        )
        return [Notice("misfit", message)]
    return []


def find_outliers(data: Experiment, point: Point) -> Mask:
    return statistics.outliers(_regression(data, point))


def outlier_notices(data: Experiment, far: Mask, model: Array) -> list[Notice]:
    """One for each shot. `model` is what the other shots predict."""
    shots: dict[tuple[int, int], list[str]] = {}
    for i in np.flatnonzero(far):
        name = data.probes.names[data.probes.quantity[i]]
        unit = f" {data.statement.model._quantities[name].unit}".rstrip()
        shots.setdefault((data.dataset[i], data.row[i]), []).append(
            f"{name} is {data.value[i]:.4g}{unit} where the other shots give {model[i]:.4g}{unit}"
        )
    remedy = "It is part of this fit. If the shot failed, remove it and fit again."
    order = sorted(shots)
    messages = [
        f"{data.datasets[run].place(row)}: {', and '.join(shots[run, row])}. {remedy}"
        for run, row in order[:_NAMED]
    ]
    for number, run in enumerate(data.datasets):
        if lines := [str(run.lines[row]) for own, row in order[_NAMED:] if own == number]:
            messages.append(f"{run.label}: likewise {run.noun} {', '.join(lines)}.")
    return [Notice("outlier", message) for message in messages]


def mixed_weights(data: Experiment) -> list[Notice]:
    """Residuals that are added up, though they are not on one scale."""
    names, model = data.probes.names, data.statement.model
    bare = [names[i] for i in np.unique(data.probes.quantity[~data.weighted])]
    if bare and data.weighted.any():
        cause = f"some data have errors and some of {', '.join(bare)} have none"
    elif not data.logarithmic.any() and len({model._quantities[name].unit for name in bare}) > 1:
        cause = f"{' and '.join(bare)} have different units, and their residuals are absolute"
    else:
        return []
    message = f"{cause}, so their weights are arbitrary. Give every quantity a column NAME_error."
    return [Notice("weights", message)]
