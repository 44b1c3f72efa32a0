"""An export on one screen: what is played, and what it costs."""

import numpy as np

from ocp.lab.export import Export
from ocp.lab.ramp import Ramp
from ocp.lab.signals import find_signal
from ocp.result.content import Facts
from ocp.result.summary import aligned, in_view


def report(facts: Facts, export: Export) -> str:
    signal, course, verdict = export.signal, export.course, export.replay
    first, last = map(signal.show, course.at(np.array([0.0, 1.0])))
    duration = f"{course.duration:.7g} {facts.units['time']}".strip()
    lines = [f"{signal.name}: from {first} to {last} in {duration}"]
    if export.ramp:
        lines += _channel(export.ramp)
    else:
        lines.append(f"  {len(course.breaks):,} points, joined by straight lines")
    goal = facts.problem.get("goal")
    robust = goal.get("robust") if isinstance(goal, dict) else None
    name = f"{robust} {facts.goal}" if robust else facts.goal
    if verdict is None:
        lines += ["", f"  promised {name}: {in_view(facts, facts.objective, 7)}"]
        return "\n".join([*lines, f"  cooling lost: {export.unreplayed}"])
    row = verdict.objective
    values = (in_view(facts, x, 7) for x in (row.promised, row.replayed))
    rows = [["", "promised", "replayed", "lost"], [name, *values, _percent(row.lost)]]
    for row in verdict.reached:
        show = find_signal(row.name, facts, None).show if row.name in facts.final else None
        values = (show(x, 7) if show else f"{x:.7g}" for x in (row.promised, row.replayed))
        rows.append([f"final {row.name}", *values, _percent(row.lost)])
    return "\n".join([*lines, "", *aligned(rows), "", f"  cooling lost: {_percent(verdict.lost)}"])


def _percent(fraction: float) -> str:
    return f"{round(100 * fraction, 3) + 0.0:.3f} %"


def _channel(ramp: Ramp) -> list[str]:
    channel, outputs = ramp.channel, ramp.points[1] if ramp.points else ramp.outputs
    what = (
        f"{len(outputs)} points, joined and played"
        if ramp.points
        else f"{len(outputs) - 1:,} samples"
    )
    lines = [
        f"  {what} at {channel.rate:,.8g} Hz, "
        f"between {channel.show(outputs.min())} and {channel.show(outputs.max())}",
        f"  settle at {channel.show(outputs[0])} before the ramp; "
        f"{channel.show(outputs[-1])} stays after it",
    ]
    if channel.readings and channel.readings.source:
        lines.append(f"  {channel.readings.source}")
    if fit := channel.calibration.fit:
        first, last = map(channel.show, channel.calibration.volts[[0, -1]])
        lines.append(
            f"  monotone fit to {fit.used:,} of {fit.readings:,} readings, from {first} to {last}; "
            f"they scatter by {channel.signal.show(fit.scatter, 2)}"
        )
    if channel.dac:
        ends = np.clip(
            outputs[-1] + channel.dac.step * np.array([-1, 1]), *channel.calibration.span
        )
        slope = np.ptp(channel.calibration.signal_at(ends)) / np.ptp(ends)
        step = channel.signal.show(slope * channel.dac.step, 3)
        lines.append(f"  one step of the {channel.dac.bits}-bit DAC is {step} at the end")
    if channel.lag:
        lines.append(f"  driven ahead of a lag of {1e3 * channel.lag:.6g} ms")
    return lines
