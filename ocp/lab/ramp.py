"""From a signal's course to the samples of a channel, and on to what the apparatus makes of them.

A coil with a lag follows  lag ds/dt = c - s,  so the command  c = s + lag ds/dt  gives the course
s. A sample is held over its interval, so it takes s at the middle and the mean of ds/dt. That mean
deals with a kink. A jump would need an infinite command, and is left out of it.
"""

import math
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np

from ocp.errors import InputError
from ocp.lab.calibration import ROUND_OFF
from ocp.lab.channel import Channel
from ocp.lab.signals import Course, Signal
from ocp.methods.answer import Notice
from ocp.statement.declarations import Array
from ocp.statement.statement import Interval

MAX_SAMPLES = 2_000_000
_SLIVER = 1e-3  # of an interval; a last one that is shorter joins the one before
_INSTANT = 1e-9  # of the duration; a change within this is a jump
_NOTICEABLE = 1e-3  # of the course's whole range


@dataclass(frozen=True)
class Ramp:
    """Safe outputs. Each is held from its time until the next; the last stays after the end."""

    channel: Channel
    times: Array
    outputs: Array
    start: float  # the command at t = 0 itself, for a client that takes a function
    notices: list[Notice]
    points: tuple[Array, Array] | None = None  # the times and outputs that a client joins itself


def sample(course: Course, channel: Channel) -> Ramp:
    """Raises InputError, with the time and the value, rather than give an unsafe output."""
    edges = _edges(course.duration, channel.rate)
    times = np.concatenate([[0.0], (edges[:-1] + edges[1:]) / 2, edges[-1:]])
    wanted = course.at(times / course.duration)
    check_finite(channel.signal, times, wanted)
    outputs, notices = _outputs(channel, times, wanted, wanted), []
    if channel.lag:
        firsts, lasts, sizes = _jumps(course)
        passed = np.searchsorted(firsts, edges / edges[-1], "right")
        places = np.maximum(edges / edges[-1], np.append(0.0, lasts)[passed])  # never in mid-jump
        smooth = course.at(places) - np.append(0.0, np.cumsum(sizes))[passed]
        slopes = np.diff(smooth) / np.diff(edges)
        command = wanted + channel.lag * np.concatenate([slopes[:1], slopes, [0.0]])
        if channel.lag > edges[1]:
            # The coil settles on the first sample, and a lead there would outlast that sample.
            command[:2] = wanted[0]
        check_finite(channel.signal, times, command)
        outputs = _outputs(channel, times, wanted, command)
        large = np.abs(sizes) > max(_NOTICEABLE * np.ptp(wanted), 1e-9 * np.abs(wanted).max())
        if large.any():
            notices.append(_uncompensated(channel.signal, lasts[large] * edges[-1], sizes[large]))
    if channel.range is None:
        message = f"{channel.files[0]} gives no range, so the output was not checked against one."
        notices.append(Notice("no_range", message))
    return Ramp(channel, edges, outputs[1:], float(outputs[0]), notices)


def joined(course: Course, channel: Channel) -> Ramp:
    """For a client that is given only the outputs at the breaks, and joins them by straight lines.

    A lag would need a step at each break. To first order it is a delay, so they come early instead.
    """
    times, wanted = course.breaks * course.duration, course.at(course.breaks)
    outputs = _outputs(channel, times, wanted, wanted)
    times[1:-1] -= min(channel.lag, times[1] / 2)
    places = times / course.duration

    def command(at: Array) -> Array:
        return channel.calibration.signal_at(np.interp(at, places, outputs))

    ramp = sample(Course(course.duration, places, command), replace(channel, lag=0.0))
    return replace(ramp, channel=channel, points=(times, outputs))


def delivered(ramp: Ramp) -> Course:
    """The signal that the apparatus gives, if it has settled on the first sample."""
    channel, duration = ramp.channel, float(ramp.times[-1])
    outputs = channel.dac.output(ramp.outputs) if channel.dac else ramp.outputs
    changes = np.append(True, np.diff(outputs) != 0)  # a DAC often repeats its code
    starts, held = ramp.times[changes] / duration, channel.calibration.signal_at(outputs[changes])
    breaks, lag = np.union1d(starts, [1.0]), channel.lag / duration
    if not lag:
        return Course(duration, breaks, lambda at: held[np.searchsorted(starts, at, "right") - 1])
    steps = zip(np.exp(-np.diff(starts) / lag).tolist(), np.diff(held).tolist(), strict=True)
    behind = np.fromiter(accumulate(steps, lambda gap, s: gap * s[0] - s[1], initial=0.0), float)

    def lagged(places: Array) -> Array:
        k = np.searchsorted(starts, places, "right") - 1
        values: Array = held[k] + behind[k] * np.exp((starts[k] - places) / lag)
        return values

    # An integrator could step over a transient that is far shorter than its interval.
    settled = breaks[:-1][np.diff(breaks) > 16 * lag] + 8 * lag
    return Course(duration, np.union1d(breaks, settled), lagged)


def check_finite(signal: Signal, times: Array, values: Array) -> None:
    for k in np.flatnonzero(~np.isfinite(values)):
        raise InputError(
            f"at t = {times[k]:.8g} s, {signal.name} is {values[k]}, which is not a finite number. "
            "Solve again, or export another signal."
        )


def _edges(duration: float, rate: float) -> Array:
    if (count := duration * rate - _SLIVER) > MAX_SAMPLES:
        raise InputError(
            f"rate: {duration:.8g} s at {rate:.8g} Hz is {duration * rate:,.10g} samples, and the "
            f"limit is {MAX_SAMPLES:,}. Lower the rate to {MAX_SAMPLES / duration:.6g} Hz or less."
        )
    if duration * rate < 1:
        raise InputError(
            f"rate: {rate:.8g} Hz is less than a sample in {duration:.8g} s. Raise it."
        )
    return np.append(np.arange(math.ceil(count)) / rate, duration)


def _jumps(course: Course) -> tuple[Array, Array, Array]:
    """The start, end and size of the jump at each break. Breaks an instant apart are one."""
    inner = course.breaks[1:-1]
    firsts = inner[np.diff(inner, prepend=-1.0) > _INSTANT]
    lasts = inner[np.diff(inner, append=2.0) > _INSTANT]
    return firsts, lasts, course.at(lasts) - course.at(np.nextafter(firsts, 0))


def _uncompensated(signal: Signal, times: Array, sizes: Array) -> Notice:
    k = int(np.argmax(np.abs(sizes)))
    others = f" (the largest of {len(sizes)} jumps)" if len(sizes) > 1 else ""
    return Notice(
        "jump",
        f"{signal.name} jumps by {signal.show(sizes[k], 3)} at t = {times[k]:.6g} s{others}. No "
        "finite output makes up for the lag at a jump, so the apparatus follows late there. "
        "A rate limit or a linear shape avoids jumps.",
    )


def _beyond(values: Array, span: Interval) -> int | None:
    """The first value that is outside by more than round-off."""
    slack = ROUND_OFF * (span[1] - span[0])
    outside = ~((values >= span[0] - slack) & (values <= span[1] + slack))
    return int(np.argmax(outside)) if outside.any() else None


def _outputs(channel: Channel, times: Array, wanted: Array, command: Array) -> Array:
    signal, calibration = channel.signal, channel.calibration

    def unsafe(k: int, fault: str, remedy: str) -> InputError:
        lead = ""
        if command[k] != wanted[k]:
            lead = f", driven as {signal.show(command[k])} to make up for the lag,"
            remedy += f", or give limits.{signal.name} a rate"
        what = f"at t = {times[k]:.8g} s, {signal.name} = {signal.show(wanted[k])}{lead}"
        return InputError(f"{what} {fault}. {remedy}.")

    limit = f"limits.{signal.name} in the scenario"
    if not calibration.straight:
        covered = calibration.values.min(), calibration.values.max()
        if (k := _beyond(command, covered)) is not None:
            ends = " to ".join(map(signal.show, covered))
            part = "monotonic part of the " * bool(calibration.fit)
            fault = f"is outside the {part}calibration table, {ends}"
            raise unsafe(k, fault, f"Extend the table, or set {limit}")
    outputs = calibration.volts_for(command)
    check_finite(signal, times, outputs)
    if channel.range:
        if (k := _beyond(outputs, channel.range)) is not None:
            ends = " to ".join(map(channel.show, channel.range))
            fault = f"needs {outputs[k]:.10g} {channel.unit}, which is outside the range, {ends}"
            raise unsafe(k, fault, f"Check the calibration, or set {limit}")
        outputs = np.clip(outputs, *channel.range)
    if channel.dac:
        rounded = channel.dac.output(outputs)
        for name, span in (("calibration table", calibration.span), ("range", channel.range)):
            if span and (k := _beyond(rounded, span)) is not None:
                fault = f"is rounded by the DAC to {channel.show(rounded[k])}, outside the {name}"
                raise unsafe(k, fault, f"Leave one step of room in the {name}")
    return outputs
