"""One export: a result's signal, through a channel, to a client's file and a verdict on it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ocp.errors import InputError, SolveError, located
from ocp.lab import clients, mloop
from ocp.lab.channel import Channel, calibrated, read_channel
from ocp.lab.knots import Knots, best_knots, signal_rates
from ocp.lab.ramp import Ramp, check_finite, delivered, joined, sample
from ocp.lab.replay import Replay, Steering, replay
from ocp.lab.signals import Course, Signal, course_in, find_signal, polyline_in, visited
from ocp.methods.answer import Notice
from ocp.result.content import Content, Facts
from ocp.statement.model import Model
from ocp.statement.problem import assemble

TOLERATED = 0.01  # the fraction of the cooling that may be lost without a warning


@dataclass(frozen=True)
class Request:
    result: Path
    client: str
    channel: Path | None
    signal: str | None
    knots: int | None  # of a ramp that is made of only these
    tuned: tuple[Path, Path] | None  # M-LOOP's config, and its parameters
    replay: bool


@dataclass(frozen=True)
class Export:
    text: str
    signal: Signal
    course: Course  # what is asked of the apparatus
    ramp: Ramp | None  # if there is a channel
    replay: Replay | None
    unreplayed: str  # why not
    notices: list[Notice]


def export(content: Content, model: Model | None, request: Request) -> Export:
    """Nothing is written here, and no model is run but the one given."""
    facts, channel, notices = content.facts, None, list[Notice]()
    if request.channel:
        channel = read_channel(request.channel, facts, model)
        with located(request.channel):
            channel, notices = clients.fitted(channel, request.client)
        if not facts.units["time"]:
            notices.append(
                Notice("clock", "the model's time has no unit, and is taken as seconds.")
            )
    name, knots = mloop.tuned(*request.tuned, content) if request.tuned else (None, None)
    if knots and request.knots not in (None, len(knots.values)):
        raise InputError(f"--knots: the tuned ramp has {len(knots.values)}. Give that number.")
    signal, steering = _signal(facts, model, request, channel, name), None
    with located(request.result):
        if model and request.replay:
            statement = assemble(facts.problem | {"model": model}, model, "")._statement
            steering = Steering(statement, content, signal.name)
        if request.knots and not knots:
            knots = best_knots(content, signal, request.knots, steering)
        ideal = (course_in if channel else polyline_in)(content, signal.name)
        course = knots.course if knots else ideal
        check_finite(signal, course.breaks * course.duration, course.at(course.breaks))
    notices += knots.notices if knots else []
    ramp = None
    if channel:
        channel, more = calibrated(channel, visited(course), visited(ideal))
        with located(request.channel):
            few = request.knots and request.client == "cicero"
            ramp = (joined if few else sample)(course, channel)
        notices += more + ramp.notices + _too_steep(ramp, content)
    if knots and request.client == "mloop":
        with located(request.result):
            text, more = mloop.config(knots, content, signal, steering, channel)
    else:
        with located(request.channel):
            text = _text(facts, request, signal, course, ramp)
        more = _too_long(text, request, knots)
    notices += more
    if steering is None or not steering.steers:
        why, more = _unreplayed(request, steering)
        return Export(text, signal, course, ramp, None, why, notices + more)
    try:
        with located(request.result):
            verdict = replay(steering, delivered(ramp) if ramp else course)
    except SolveError as error:
        if not request.tuned:
            raise
        # The output is safe, and the apparatus can judge a shot that the model cannot.
        notices.append(Notice("not_replayed", error.message.partition(". ")[0] + "."))
        return Export(text, signal, course, ramp, None, "unknown, as the replay failed", notices)
    notices += verdict.notices + _judged(steering, verdict, request)
    return Export(text, signal, course, ramp, verdict, "", notices)


def _too_steep(ramp: Ramp, content: Content) -> list[Notice]:
    """A line in volts is a curve in the signal, which may be steeper than the line was."""
    if ramp.points is None:
        return []
    signal, times = ramp.channel.signal, ramp.times
    values = ramp.channel.calibration.signal_at(np.interp(times, *ramp.points))
    slopes = np.abs(np.diff(values)) / np.diff(times)
    k = int(np.argmax(slopes))
    return [
        Notice(
            "limit",
            f"between its points, {signal.name} is driven at {signal.show(slopes[k], 3)}/s at t = "
            f"{times[k]:.6g} s, and limits.{name}.rate allows {signal.show(rate, 3)}/s. "
            "Try more knots, or solve with a lower rate.",
        )
        for name, rate in signal_rates(content, signal.name).items()
        if slopes[k] > (1 + TOLERATED) * rate
    ]


def _too_long(text: str, request: Request, knots: Knots | None) -> list[Notice]:
    if request.client != "cicero" or (count := text.count("\n")) <= clients.CICERO_POINTS:
        return []
    remedy = f"{len(knots.values)} for its knots alone" if knots else "20 for the best ramp of 20"
    message = f"Cicero's editor is made for tens of points, and this file has {count:,}."
    return [Notice("long", f"{message} Add --knots {remedy}.")]


def _signal(
    facts: Facts, model: Model | None, request: Request, channel: Channel | None, tuned: str | None
) -> Signal:
    named = {
        "--signal": request.signal,
        str(request.channel): channel.signal.name if channel else None,
        "the M-LOOP config": tuned,
    }
    names = {source: name for source, name in named.items() if name is not None}
    if len(set(names.values())) > 1:
        claims = ", but ".join(f"{source} names {name!r}" for source, name in names.items())
        raise InputError(f"{claims}. They must name one signal.")
    with located("--signal"):
        return find_signal(next(iter([*names.values(), *facts.controls]), None), facts, model)


def _text(facts: Facts, request: Request, signal: Signal, course: Course, ramp: Ramp | None) -> str:
    if ramp is None:
        times, values = course.breaks * course.duration, course.at(course.breaks)
        headings = facts.units["time"], signal.name, signal.unit
    elif request.client in ("labscript", "artiq"):
        write = clients.labscript if request.client == "labscript" else clients.artiq
        return write(ramp, str(facts.problem.get("description") or facts.model))
    else:
        (times, values), unit = ramp.points or (ramp.times, ramp.outputs), ramp.channel.unit
        headings = "s", "voltage" if unit == "V" else signal.name, unit
    if request.client == "cicero":
        return clients.cicero(times, values)
    return clients.csv(times, values, *headings)


def _unreplayed(request: Request, steering: Steering | None) -> tuple[str, list[Notice]]:
    if steering:
        return f"no control changes {steering.name} directly, so there is nothing to replay", []
    if not request.replay:
        return "not checked (--no-replay)", []
    message = (
        "the ramp was not replayed, since the result's model was a Python object. "
        "Name a file that defines it with --model FILE.py."
    )
    return "not checked", [Notice("not_replayed", message)]


def _judged(steering: Steering, verdict: Replay, request: Request) -> list[Notice]:
    notices = []
    if steering.needs_state:
        message = (
            f"{steering.name} depends on the state as well as on a control. The replay sets the "
            "control that gives it in the promised state, and assumes no feedback."
        )
        notices.append(Notice("open_loop", message))
    if verdict.lost > TOLERATED:
        remedy = ""
        if request.knots and not request.tuned:
            remedy = " Try more knots."
        elif request.channel and not request.tuned:
            remedy = " Look at the DAC's step, the rate, and any jumps."
        lost = np.format_float_positional(100 * verdict.lost, 3, fractional=False, trim="-")
        message = f"{lost} % of the cooling is lost, which is more than {100 * TOLERATED:g} %."
        notices.append(Notice("loss", message + remedy))
    return notices
