"""What Cicero and ARTIQ make of our files, by their own rules."""

import re
import runpy
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lab_bench import export, final_psd, gauss, solved
from scipy.interpolate import PchipInterpolator

from ocp.lab import clients

PAGE = (Path(__file__).parents[1] / "docs" / "lab.md").read_text(encoding="utf-8")


def in_cicero(text, group="."):
    """It splits at a comma or a gap, and .NET drops the locale's thousands separator."""
    words = [re.split(r"[,\s]\s*", line.strip()) for line in text.splitlines()]
    return np.array([[float(x.replace(group, "")) for x in pair] for pair in words]).T


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6))
def test_cicero_reads_the_same_numbers_in_any_locale(values):
    text = clients.cicero(np.abs(values), np.array(values))
    assert re.fullmatch(r"(\d+(e-?\d+)?,-?\d+(e-?\d+)?\n)+", text)
    assert in_cicero(text).tolist() == [np.abs(values).tolist(), values]


def test_the_numbers_are_short():
    assert clients.cicero(np.array([0, 0.005]), np.array([1.5, -20])) == "0,15e-1\n5e-3,-2e1\n"


def played(folder, field=gauss, lag=0.0):
    times, volts = in_cicero((folder / "out").read_text())
    fine = np.union1d(np.linspace(0, 2, 41), times)
    return final_psd(fine, field(np.interp(fine, times, volts)), lag, two_body=2e-20, joined=True)


def test_few_knots_are_the_best_ramp_and_a_long_file_suggests_them(tmp_path):
    solution = solved("two_body")
    assert "Add --knots" in export(tmp_path, solution, "cicero", rate="200 Hz").err
    outcome = export(tmp_path, solution, "cicero", "--knots", "3", rate="1 kHz", bits=None)
    times, volts = in_cicero((tmp_path / "out").read_text())
    assert (len(times), times[0], times[-1], "warning (long)" in outcome.err) == (3, 0, 2, False)
    best = played(tmp_path)
    assert outcome.row("psd")[1] == pytest.approx(best, rel=1e-5)
    for change in 1e-3 * np.r_[np.eye(3), -np.eye(3)]:
        assert final_psd(times, gauss(volts + change), two_body=2e-20, joined=True) < best


def test_knots_are_replayed_as_straight_in_volts_and_ahead_of_the_lag(tmp_path):
    table = [[0, 198.8], [1, 198.9], [2, 199.1], [3, 199.4]]
    field = PchipInterpolator(*np.transpose(table))
    channel = {"points": [[f"{v} V", f"{b} G"] for v, b in table], "rate": "1 kHz", "bits": None}
    words = tmp_path, solved("two_body"), "cicero", "--knots", "6"
    export(*words, **channel)
    unaware = played(tmp_path, field, 0.05)
    outcome = export(*words, lag="50 ms", **channel)
    assert outcome.row("psd")[1] == pytest.approx(played(tmp_path, field, 0.05), rel=2e-4)
    assert outcome.row("psd")[1] > unaware


def test_a_curved_calibration_that_breaks_the_rate_between_knots_is_warned_of(tmp_path):
    points = [["0 V", "198.8 G"], ["1 V", "198.85 G"], ["2 V", "199.05 G"], ["3 V", "199.5 G"]]
    words = tmp_path, solved("slow_coil"), "cicero", "--knots", "3"
    assert "limits.field.rate allows 0.25 G/s" in export(*words, points=points).err
    assert "warning (limit)" not in export(*words, rate="200 Hz").err


@pytest.mark.parametrize(
    ("rate", "warning"),
    [
        (4e5, ""),
        (1e6, "use a Fastino"),
        (2.5e6, "use a Fastino"),
        (4e6, "no DAC keeps"),
        (1e9 / 2500.4, "off by 0.016 %"),
    ],
)
def test_a_rate_that_artiq_cannot_keep_is_warned_of(rate, warning):
    messages = [notice.message for notice in clients._artiq_timing(rate)]
    assert [warning in message for message in messages] == [True] * bool(warning)


def test_the_manuals_artiq_loop_loses_no_tick(tmp_path, monkeypatch):
    assert export(tmp_path, solved("two_body"), "artiq", rate="200 Hz").code == 0
    module, now, events = runpy.run_path(str(tmp_path / "out")), [0], []
    assert module["INTERVAL"] // 1e-9 == 4_999_999  # what seconds_to_mu gives

    def delay_mu(ticks):
        now[0] += ticks

    device = types.SimpleNamespace(ref_period=1e-9, reset=list, init=list)
    device.set_dac_mu = lambda codes, _: events.append((now[0], *codes))
    artiq = types.SimpleNamespace(kernel=lambda f: f, ms=1e-3, delay_mu=delay_mu)
    artiq.delay = lambda seconds: delay_mu(round(1e9 * seconds))
    artiq.EnvExperiment = type("Base", (), {"setattr_device": lambda s, n: setattr(s, n, device)})
    codes = types.SimpleNamespace(**{key: module[key] for key in ("CODES", "INTERVAL")})
    for name, value in {"artiq": artiq, "artiq.experiment": artiq, "cooling_codes": codes}.items():
        monkeypatch.setitem(sys.modules, name, value)
    names = {}
    exec(re.search(r"(?s)```python\n(# cool.py\n.*?)```", PAGE)[1], names)
    experiment = names["Cool"]()
    experiment.build()
    experiment.prepare()
    del names["CODES"]  # the kernel must not need the global
    experiment.run()
    times, played_codes = np.transpose(events[1:])
    assert (times[-1] - times[0], played_codes.tolist()) == (2 * 10**9, module["CODES"])
