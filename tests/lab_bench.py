"""What the export's tests share: the command line, channel files, and a laboratory in SciPy."""

import contextlib
import functools
import io
import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import constants
from scipy.integrate import solve_ivp

import ocp
from ocp.cli.main import main
from ocp.lab.calibration import Calibration
from ocp.lab.channel import Channel, read_channel
from ocp.lab.signals import Signal
from ocp.statement.catalog import find_model

RESONANCE, SLOPE = 198.803, 8.55  # G, and uK/G
CHANNEL = {
    "signal": "field",
    "points": [["0 V", "196.5 G"], ["5 V", "205.5 G"]],
    "range": ["-10 V", "10 V"],
    "bits": 16,
    "rate": "200 Hz",
}
IDEAL = Channel(
    *((), Signal("x", "V", "plain", (), "V", 1.0), Calibration(*[np.array([0.0, 1.0])] * 2), "V"),
    *((-10.0, 10.0), None, 100.0, 0.0),
)


def gauss(volts):
    """The calibration of CHANNEL."""
    return 196.5 + 1.8 * np.asarray(volts)


@dataclass(frozen=True)
class Outcome:
    code: int
    out: str
    err: str

    def row(self, name):
        """Promised, replayed and lost, from the report."""
        line = re.search(rf"(?m)^  {name}  .*", self.out)[0]
        return [float(x) for x in re.findall(r" (-?\d[\d.e+-]*)", line)]

    @property
    def lost(self):
        return float(re.search(r"cooling lost: (\S+) %", self.out)[1])


def command(*words):
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        code = main([str(word) for word in words])
    return Outcome(code, out.getvalue(), err.getvalue())


@functools.cache
def solved(scenario, *overrides):
    return ocp.solve(ocp.load(scenario, dict(overrides)))


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(x)}" for key, x in value.items()) + "}"
    return json.dumps(value)


def write_channel(folder, **changes):
    entries = {key: x for key, x in (CHANNEL | changes).items() if x is not None}
    path = folder / "coil.toml"
    path.write_text("".join(f"{k} = {_toml(x)}\n" for k, x in entries.items()), "utf-8")
    return path


def opened(path, model="feshbach"):
    return read_channel(path, solved("two_body")._content.facts, model and find_model(model))


def with_table(folder, text, model="feshbach", **changes):
    (folder / "coil.dat").write_bytes(text.encode())
    return opened(write_channel(folder, points=None, calibration="coil.dat", **changes), model)


def export(folder, solution, client, *words, **channel):
    """Export to folder / "out". There is a channel if `channel` has any keys."""
    solution.save(folder / "result.json")
    words = [*words, *(["--channel", write_channel(folder, **channel)] if channel else [])]
    return command(
        "export", folder / "result.json", "--to", client, "--out", Path(folder, "out"), *words
    )


def rows(folder):
    return np.loadtxt(folder / "out", delimiter=",", skiprows=1, unpack=True)


def rounded(volts, bits=16):
    step = 20 / 2**bits
    return np.round(volts / step) * step


def final_psd(times, fields, lag=0.0, slope=SLOPE, two_body=0.0, joined=False):
    """The paper's equations for the bundled potassium gas.

    fields[k] is held from times[k], unless the fields are `joined` by straight lines.
    """
    mass = 39.96399817 * constants.atomic_mass
    decay_rate = 0.9e-9 * constants.k / constants.hbar

    def psd(y):
        thermal = mass * constants.k * 1e-6 * y[1]
        return 1e19 * y[0] * (2 * np.pi * constants.hbar**2 / thermal) ** 1.5

    def rates(t, y, held):
        held = np.interp(t, times, fields) if joined else held
        eta = slope * ((y[2] if lag else held) - RESONANCE) / y[1]
        gamma = 8**0.5 * decay_rate * psd(y) * np.exp(-eta)
        loss = gamma + two_body * 1e19 * y[0]
        return [-loss * y[0], -gamma * (eta / 3 - 0.5) * y[1], (held - y[2]) / lag if lag else 0]

    y = [1.0, 1.0, fields[0]]  # density / 1e19 m^-3, temperature / uK, field / G
    for a, b, held in zip(times[:-1], times[1:], fields, strict=False):
        y = solve_ivp(rates, (a, b), y, args=(held,), rtol=1e-10, atol=1e-12).y[:, -1]
    return psd(y)
