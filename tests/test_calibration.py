"""Measured calibrations: noisy, flat or drooping at the ends, and turning back."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lab_bench import export, rows, solved, with_table
from scipy.optimize import isotonic_regression

from ocp import InputError
from ocp.lab.channel import calibrated
from ocp.lab.monotone import isotonic


def table(volts, fields):
    body = "".join(f"{v:.9g},{b:.9f}\n" for v, b in zip(volts, fields, strict=True))
    return "voltage (V),field (G)\n" + body


def volts_for(folder, volts, fields, wanted, **keys):
    wanted = 1e-4 * np.array(wanted)
    channel, notices = calibrated(with_table(folder, table(volts, fields), **keys), wanted, wanted)
    assert channel.calibration.covers(wanted.min(), wanted.max())
    return channel.calibration.volts_for(wanted), channel.calibration.fit, notices


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("calibration")


@given(st.lists(st.tuples(st.integers(-20, 20), st.integers(1, 4)), min_size=1, max_size=30))
def test_the_fit_is_scipys_isotonic_regression(points):
    y, weights = np.transpose(points)
    y = y + 1e-3 * np.sin(np.arange(len(y)))  # no ties, which either may pool or not
    expected = isotonic_regression(y, weights=weights)
    x, values = isotonic(np.arange(len(y), dtype=float), y, weights)
    assert values == pytest.approx(expected.x[expected.blocks[:-1]], abs=1e-12)
    assert np.floor(x + 1e-9).tolist() >= expected.blocks[:-1].tolist()


@given(st.integers(0, 10**6), st.integers(30, 400), st.floats(1e-3, 8e-3), st.sampled_from([-1, 1]))
def test_noise_is_never_a_turn_and_its_size_is_reported(folder, seed, count, noise, sign):
    """A modulator's response: a floor, a rise, and a droop past the peak."""

    def response(volts):
        return 199 + sign * np.sin(np.clip(volts - 0.6, 0, None) / 2.2) ** 2

    random = np.random.default_rng(seed)
    volts = np.linspace(0, 5, count)
    fields = response(volts) + noise * random.normal(size=count)
    fields[0] += sign * 0.2 * (seed % 2)  # light leaks when it is off
    wanted = 199 + sign * np.linspace(0.03, 0.93, 200)
    found, fit, _ = volts_for(folder, volts, fields, wanted)
    assert (np.diff(found) > 0).all()
    assert response(found) == pytest.approx(wanted, abs=5 * noise)
    assert 1e4 * fit.scatter == pytest.approx(noise, rel=0.75)


@settings(max_examples=25)
@given(st.integers(15, 200), st.floats(0.05, 0.3), st.floats(0, 3e-3))
def test_a_true_turn_is_refused_only_where_the_ramp_needs_it(folder, count, depth, noise):
    corners = [0, 2, 3, 5], [198, 199, 199 - depth, 200 - depth]
    volts = np.union1d(np.linspace(0, 5, count).round(3), [2, 3])
    volts = volts[np.diff(volts, prepend=-1) > 0.01]
    fields = np.interp(volts, *corners) + noise * np.random.default_rng(count).normal(
        size=len(volts)
    )
    with pytest.raises(InputError, match=r"coil\.dat: the ramp needs .*not monotonic between line"):
        volts_for(folder, volts, fields, [198.5, 199.5])
    for wanted in ([198.1, 198.6], [199.2, 199.6]):
        found = volts_for(folder, volts, fields, wanted)[0]
        assert np.interp(found, *corners) == pytest.approx(wanted, abs=5 * noise + 1e-3)


def test_two_close_readings_do_not_bend_the_gaps_beside_them(folder):
    volts = np.array([0, 1, 2, 3, 3.01, 4, 5, 5.01, 6, 7])
    noise = 1e-3 * np.array([1, -2, 2, 1, -0.9, -1, 2, -2, 1, -1])
    wanted = np.linspace(198.1, 199.3, 100)
    found = volts_for(folder, volts, 198 + 0.2 * volts + noise, wanted)[0]
    assert 198 + 0.2 * found == pytest.approx(wanted, abs=3e-3)  # the noise is up to 2e-3


def test_flat_ends_end_where_the_response_begins(folder):
    volts = np.arange(9.0)
    found, fit, _ = volts_for(folder, volts, np.clip(196 + volts, 198, 201), [198.01, 200.99])
    assert found == pytest.approx([2.01, 4.99])
    assert (fit.used, fit.readings, fit.scatter) == (4, 9, 0)


def test_a_table_that_is_left_with_two_points_is_not_extended(folder):
    calibration = with_table(folder, table([0, 1, 2], [190, 192, 192])).calibration
    assert calibration.span == (0, 1)


def test_readings_up_and_down_are_averaged(folder):
    volts = np.tile(np.arange(12.0), 2)
    fields = 198 + 0.2 * volts + np.repeat([0.004, -0.004], 12)
    found, fit, _ = volts_for(folder, volts, fields, [198.5, 199.3])
    assert found == pytest.approx([2.5, 6.5])
    assert fit.scatter == pytest.approx(0.004e-4)


@pytest.mark.parametrize("row", [7, 18])
@pytest.mark.parametrize("slip", [-3, 3])
def test_a_mistyped_reading_is_never_used(folder, row, slip):
    volts = np.arange(20.0)
    fields = 198 + 0.1 * volts + slip * (volts == row)
    for near in (row - 0.5, row + 0.5):
        with pytest.raises(InputError, match="not monotonic"):
            volts_for(folder, volts, fields, 198 + 0.1 * np.array([near - 0.1, near]))
    assert volts_for(folder, volts, fields, [198.1, 198.55])[0] == pytest.approx([1, 5.5])


def test_of_two_parts_that_both_serve_the_one_in_range_is_used_and_named(folder):
    volts = np.linspace(-4, 4, 33)
    for span, sign in ((["0 V", "5 V"], 1), (["-5 V", "0 V"], -1)):
        found, _, notices = volts_for(
            folder, volts, 198 + volts**2 / 8, [198.5, 199.125], range=span
        )
        assert found == pytest.approx([2 * sign, 3 * sign])
        assert "2 of its parts give this ramp" in notices[0].message


def test_an_export_reports_the_scatter_and_writes_nothing_past_a_turn(tmp_path):
    volts, keys = np.linspace(0, 6, 121), {"calibration": "coil.dat", "points": None}
    noise = np.random.default_rng(1).normal(size=121)
    for size, warned in ((0.005, False), (0.025, True)):
        (tmp_path / "coil.dat").write_text(table(volts, 198.5 + 0.2 * volts + size * noise))
        outcome = export(tmp_path, solved("no_loss"), "csv", **keys)
        scatter = float(re.search(r"scatter by (\S+) G", outcome.out)[1])
        assert scatter == pytest.approx(size, rel=0.4)
        assert ("warning (calibration)" in outcome.err) == warned
        assert (np.diff(rows(tmp_path)[1]) < 0).all()
    (tmp_path / "out").unlink()
    (tmp_path / "coil.dat").write_text(table(volts, 198.7 + 0.2 * volts + 0.2 * np.sin(2 * volts)))
    for client in ("csv", "mloop"):
        outcome = export(tmp_path, solved("no_loss"), client, **keys)
        assert (outcome.code, (tmp_path / "out").exists()) == (2, False)
        assert "not monotonic" in outcome.err
