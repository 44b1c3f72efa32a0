"""A ramp as the text that each client reads. Users' text enters code only as an escaped literal."""

from collections.abc import Iterable
from dataclasses import replace
from decimal import Decimal

import numpy as np

from ocp.errors import InputError
from ocp.files.tables import csv_line, heading
from ocp.lab.channel import Channel, Dac
from ocp.lab.ramp import Ramp
from ocp.methods.answer import Notice
from ocp.statement.declarations import Array
from ocp.version import VERSION

_ARTIQ_DAC = Dac(-10.0, 10.0, 16)  # code = round(3276.8 volts) + 32768, on Zotino and Fastino
_ZOTINO_UPDATE, _FASTINO_UPDATE = 2.3e-6, 392e-9  # seconds
_ARTIQ_TICK = 1e-9  # seconds, on the usual core device
CICERO_POINTS = 100  # its editor makes two controls for each point

_LABSCRIPT = '''\
"""A ramp for labscript, made by feshbach-ocp {version}. To change it, export it again.

Let the output settle at START, and then:  t += play(output, t)
"""

import numpy as np

DESCRIPTION = {description!a}
SIGNAL = {signal!a}
DURATION = {duration!r}  # seconds
RATE = {rate!r}  # samples a second
START = {start!r}  # volts, the first sample


def ramp(t, duration=DURATION):
    """Volts at t seconds into the ramp, for a number or an array. Outside it, the nearer end."""
    if not abs(duration - DURATION) <= 1e-9 * (1 + DURATION):
        raise ValueError(f"this ramp was made to last {{DURATION}} s, not {{duration}} s")
    if np.isnan(t).any():
        raise ValueError("t is NaN")
    # Straight lines stay between values that were checked. The clip removes their round-off.
    return np.clip(np.interp(t, _TIMES, _VOLTS), _LOWEST, _HIGHEST)


def play(output, t):
    """Play the ramp on an AnalogOut from time t, in volts. Returns the duration."""
    return output.customramp(t, DURATION, ramp, samplerate=RATE)


# The start, the middle of each interval, and the end. As text, since a long list compiles slowly.
_TEXT = """
{volts}
"""
_VOLTS = np.array(_TEXT.split(), dtype=float)
_LOWEST, _HIGHEST = _VOLTS.min(), _VOLTS.max()
_EDGES = np.append(np.arange(len(_VOLTS) - 2) / RATE, DURATION)
_TIMES = np.concatenate([[0.0], (_EDGES[:-1] + _EDGES[1:]) / 2, [DURATION]])
'''

_ARTIQ = '''\
"""DAC codes for Zotino or Fastino, made by feshbach-ocp {version}. To change them, export again.

Let the output settle at CODES[0], and then set one code every INTERVAL. The last one stays.
In machine units that is round(INTERVAL / core.ref_period): seconds_to_mu would round it down.
"""

DESCRIPTION = {description!a}
SIGNAL = {signal!a}
DURATION = {duration!r}  # seconds
INTERVAL = {interval!r}  # seconds
CODES = [
{codes}
]
'''


def fitted(channel: Channel, client: str) -> tuple[Channel, list[Notice]]:
    """The channel as this client drives it."""
    if client in ("labscript", "artiq") and channel.unit != "V":
        raise InputError(f"calibration: missing, and {client} plays volts. Add it, or `points`.")
    if client != "artiq":
        return channel, []
    if channel.dac and channel.dac.bits != _ARTIQ_DAC.bits:
        raise InputError(f"bits: Zotino and Fastino have 16, not {channel.dac.bits}. Correct it.")
    lower, upper = channel.range or (_ARTIQ_DAC.bottom, _ARTIQ_DAC.top)
    span = max(lower, _ARTIQ_DAC.bottom), min(upper, _ARTIQ_DAC.top)
    if span[0] >= span[1]:
        raise InputError("range: Zotino and Fastino give -10 V to 10 V. Give a range within that.")
    return replace(channel, range=span, dac=_ARTIQ_DAC), _artiq_timing(channel.rate)


def _artiq_timing(rate: float) -> list[Notice]:
    notices, ticks = [], 1 / (rate * _ARTIQ_TICK)
    if rate * _FASTINO_UPDATE > 1 + 1e-9:
        message = (
            f"no DAC keeps a rate of {rate / 1e6:.4g} MHz: a Fastino takes at most "
            f"{1e-6 / _FASTINO_UPDATE:.3g} MHz, and a Zotino about "
            f"{1e-3 / _ZOTINO_UPDATE:.0f} kHz. Lower the rate."
        )
        notices.append(Notice("fast", message))
    elif rate * _ZOTINO_UPDATE > 1:
        message = f"a Zotino needs about {1e6 * _ZOTINO_UPDATE:g} us an update, so use a Fastino."
        notices.append(Notice("fast", message))
    if (stretch := abs(round(ticks) / ticks - 1)) > 1e-4:
        message = (
            f"the interval is {ticks:.7g} ns, and ARTIQ counts whole ones, so the ramp's length "
            f"is off by {100 * stretch:.2g} %. Choose a rate that gives a whole number of ns."
        )
        notices.append(Notice("interval", message))
    return notices


def csv(times: Array, values: Array, clock: str, name: str, unit: str) -> str:
    rows = zip(times.tolist(), values.tolist(), strict=True)
    header = csv_line([heading("time", clock), heading(name, unit)])
    return header + "".join(f"{t!r},{x!r}\n" for t, x in rows)


def cicero(times: Array, values: Array) -> str:
    rows = zip(times.tolist(), values.tolist(), strict=True)
    return "".join(f"{_without_point(t)},{_without_point(x)}\n" for t, x in rows)


def _without_point(value: float) -> str:
    """1.5 as 15e-1. Cicero parses in the computer's locale, and in a German one 1.5 is 15."""
    sign, digits, exponent = Decimal(repr(value + 0.0)).as_tuple()
    whole = "".join(map(str, digits))
    kept = whole.rstrip("0")
    power = int(exponent) + len(whole) - len(kept)
    return "-" * sign + kept + f"e{power}" * bool(power) if kept else "0"


def labscript(ramp: Ramp, description: str) -> str:
    return _LABSCRIPT.format(
        **_heading(ramp, description),
        rate=ramp.channel.rate,
        start=float(ramp.outputs[0]),
        volts=_lines(map(repr, [ramp.start, *ramp.outputs.tolist()]), 4, ""),
    )


def artiq(ramp: Ramp, description: str) -> str:
    codes, highest = _ARTIQ_DAC.codes(ramp.outputs), 2**_ARTIQ_DAC.bits - 1
    for k in np.flatnonzero(codes > highest):
        raise InputError(
            f"at t = {ramp.times[k]:.8g} s, {ramp.outputs[k]:.8g} V overflows the DAC, whose "
            f"highest code is {_ARTIQ_DAC.top - _ARTIQ_DAC.step:.6g} V. "
            f"Set limits.{ramp.channel.signal.name} in the scenario."
        )
    return _ARTIQ.format(
        **_heading(ramp, description),
        interval=1 / ramp.channel.rate,
        codes=_lines((f"{code}," for code in codes.astype(int).tolist()), 12, "    "),
    )


def _heading(ramp: Ramp, description: str) -> dict[str, object]:
    name, duration = ramp.channel.signal.name, float(ramp.times[-1])
    return {"version": VERSION, "description": description, "signal": name, "duration": duration}


def _lines(words: Iterable[str], each: int, indent: str) -> str:
    items = list(words)
    return "\n".join(indent + " ".join(items[i : i + each]) for i in range(0, len(items), each))
