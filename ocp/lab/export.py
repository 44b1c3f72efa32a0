"""One export: a result's signal, through a channel, to a client's file and a verdict on it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ocp.errors import InputError, located
from ocp.lab import clients, mloop
from ocp.lab.channel import Channel, calibrated, read_channel
from ocp.lab.ramp import Ramp, check_finite, delivered, sample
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
    knots: int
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
    name, course = mloop.tuned(*request.tuned, facts) if request.tuned else (None, None)
    signal, steering, box = _signal(facts, model, request, channel, name), None, None
    if channel:
        channel, more = _calibrated(channel, content, course)
        notices += more
    with located(request.result):
        if model and request.replay:
            statement = assemble(facts.problem | {"model": model}, model, "")._statement
            steering = Steering(statement, content, signal.name)
        if request.client == "mloop":
            course, box, more = mloop.seed(content, signal, request.knots, steering, channel)
            notices += more
        course = course or (course_in if channel else polyline_in)(content, signal.name)
        check_finite(signal, course.breaks * course.duration, course.at(course.breaks))
    with located(request.channel):
        ramp = sample(course, channel) if channel else None
        text = mloop.config(box, signal) if box else _text(facts, request, signal, course, ramp)
    notices += ramp.notices if ramp else []
    if steering is None or not steering.steers:
        why, more = _unreplayed(request, steering)
        return Export(text, signal, course, ramp, None, why, notices + more)
    with located(request.result):
        verdict = replay(steering, delivered(ramp) if ramp else course)
    notices += verdict.notices + _judged(steering, verdict, request)
    return Export(text, signal, course, ramp, verdict, "", notices)


def _calibrated(
    channel: Channel, content: Content, course: Course | None
) -> tuple[Channel, list[Notice]]:
    usual = visited(course_in(content, channel.signal.name))
    return calibrated(channel, visited(course) if course else usual, usual)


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
        times, values, unit = ramp.times, ramp.outputs, ramp.channel.unit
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
        if request.client == "mloop":
            remedy = " Try more knots."
        elif request.channel and not request.tuned:
            remedy = " Look at the DAC's step, the rate, and any jumps."
        lost = np.format_float_positional(100 * verdict.lost, 3, fractional=False, trim="-")
        message = f"{lost} % of the cooling is lost, which is more than {100 * TOLERATED:g} %."
        notices.append(Notice("loss", message + remedy))
    return notices
