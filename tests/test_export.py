"""`ocp export` of the potassium gas, against an independent replay."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lab_bench import (
    IDEAL,
    command,
    export,
    final_psd,
    gauss,
    rounded,
    rows,
    solved,
    write_channel,
)
from scipy.interpolate import PchipInterpolator

import ocp
from ocp.lab import clients
from ocp.lab.ramp import delivered, sample
from ocp.lab.signals import Course, polyline

STEPS = ("shape.kind", "steps"), ("shape.segments", 5)
LINEAR = ("shape.kind", "linear"), ("shape.segments", 3)


def spanning(solution, first, last):
    """A calibration that takes the ramp from one voltage to another."""
    start, end = solution.at([0, solution.duration])["field"].tolist()
    return [[f"{first} V", f"{start!r} T"], [f"{last} V", f"{end!r} T"]]


def test_samples_are_the_closed_form_at_the_middle_of_each_interval(tmp_path):
    solution = solved("no_loss")
    assert export(tmp_path, solution, "csv", rate="200 Hz").code == 0
    assert (tmp_path / "out").read_text().startswith("time (s),voltage (V)\n")
    times, volts = rows(tmp_path)
    assert times == pytest.approx(np.arange(401) / 200)
    middle = np.append(times[:-1] + 1 / 400, 2)
    clock = 8**0.5 * np.exp(-4.5) * 117.8283 * solution.at(0)["psd"]
    expected = 198.803 + 4.5 * (1 - clock * middle / 2) ** 2 / 8.55
    assert gauss(volts) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize("lag", [0, 2e-4, 0.03])
@pytest.mark.parametrize("shape", [(), STEPS, LINEAR], ids=["free", "steps", "linear"])
def test_the_replay_is_that_of_scipy(tmp_path, shape, lag):
    solution = solved("two_body", *shape)
    outcome = export(tmp_path, solution, "csv", lag=f"{lag} s", bits=12, rate="37.3 Hz")
    times, volts = rows(tmp_path)
    psd = final_psd(times, gauss(rounded(volts, 12)), lag, two_body=2e-20)
    assert outcome.row("psd")[:2] == pytest.approx([solution.objective, psd], rel=1e-6)
    assert outcome.lost == pytest.approx(100 * (1 - psd / solution.objective), abs=1e-3)
    assert ("warning (jump)" in outcome.err) == (shape == STEPS and lag > 0)


def test_compensation_wins_back_what_the_lag_costs(tmp_path):
    solution, psd = solved("slow_coil"), {}
    for lag in ("0 s", "80 ms"):
        export(tmp_path, solution, "csv", lag=lag)
        times, volts = rows(tmp_path)
        psd[lag] = final_psd(times, gauss(rounded(volts)), 0.08) / solution.objective
    assert psd["0 s"] < 0.99
    assert psd["80 ms"] == pytest.approx(1, abs=2e-3)
    assert gauss(volts[-1]) == pytest.approx(198.833, abs=1e-5)  # what stays is not driven ahead


def test_jumps_are_played_as_they_are(tmp_path):
    solution = solved("two_body", *STEPS)
    table = tmp_path / "steps.csv"  # whose jumps are very steep lines
    export(tmp_path, solution, "csv")
    (tmp_path / "out").rename(table)
    levels = 1e4 * solution.at(np.arange(5) * 0.4 + 0.2)["field"]
    for result in (solution, ocp.simulate(ocp.load("two_body"), table)):
        outcome = export(tmp_path, result, "csv", lag="20 ms")
        assert gauss(rows(tmp_path)[1][:-1]) == pytest.approx(np.repeat(levels, 80), abs=1e-7)
        assert f"jumps by {np.diff(levels).min():.3g} G at t = 0.4 s" in outcome.err


def test_a_falling_table(tmp_path):
    table = [[-3, 204.0], [0, 200.5], [1, 199.1], [2, 198.0], [5, 195.5]]
    points = [[f"{volts} V", f"{field} G"] for volts, field in table]
    outcome = export(tmp_path, solved("two_body"), "csv", points=points, lag="10 ms")
    times, volts = rows(tmp_path)
    assert (np.diff(volts[:-1]) > 0).all()
    fields = PchipInterpolator(*np.transpose(table))(rounded(volts))
    psd = final_psd(times, fields, 0.01, two_body=2e-20)
    assert outcome.row("psd")[:2] == pytest.approx([psd, psd], rel=1e-4)


def test_a_negative_resonance_slope(tmp_path):
    solution = solved("two_body", ("parameters.resonance_slope", "-8.55 uK/G"))
    outcome = export(tmp_path, solution, "csv", lag="10 ms")
    times, volts = rows(tmp_path)
    assert gauss(volts[0]) < gauss(volts[-1]) < 198.803
    psd = final_psd(times, gauss(rounded(volts)), 0.01, slope=-8.55, two_body=2e-20)
    assert outcome.row("psd")[:2] == pytest.approx([psd, psd], rel=1e-4)
    assert "warning" not in outcome.err


@pytest.mark.parametrize("bits", [9, 8, 6])
def test_a_coarse_dac_gives_a_warning(tmp_path, bits):
    outcome = export(tmp_path, solved("no_loss"), "csv", bits=bits)
    times, volts = rows(tmp_path)
    psd = final_psd(times, gauss(rounded(volts, bits)))
    assert outcome.row("psd")[1] == pytest.approx(psd, rel=1e-5)
    assert outcome.code == 0
    assert outcome.lost > 1
    assert "warning (loss)" in outcome.err


def test_a_replay_that_passes_a_limit_says_so(tmp_path):
    outcome = export(tmp_path, solved("slow_coil"), "csv", bits=10)
    lowest = gauss(rounded(rows(tmp_path)[1], 10)).min()
    assert f"field is {lowest:.8g} G" in outcome.err
    assert "past its limit of 198.833 G" in outcome.err


def test_a_missed_final_condition_is_lost_cooling(tmp_path):
    outcome = export(tmp_path, solved("least_time"), "csv", bits=11)
    times, volts = rows(tmp_path)
    psd = final_psd(times, gauss(rounded(volts, 11)), two_body=2e-20)
    assert outcome.row("duration")[2] == 0
    assert outcome.row("final psd")[:2] == pytest.approx([1, psd], rel=1e-6)
    assert outcome.lost == pytest.approx(100 * (1 - psd), abs=1e-3)
    assert "warning (loss)" in outcome.err


def test_a_robust_result_is_replayed_in_its_worst_shot(tmp_path):
    spread = ("uncertainty.field_offset", "10 mG"), ("goal.robust", "worst")
    solution = solved("no_loss", *spread)
    outcome = export(tmp_path, solution, "csv", bits=11, rate="50 Hz")
    times, volts = rows(tmp_path)
    worst = min(final_psd(times, gauss(rounded(volts, 11)) + x) for x in (-0.01, 0, 0.01))
    assert outcome.row("worst psd")[:2] == pytest.approx([solution.objective, worst], rel=1e-6)


@pytest.mark.parametrize("ends", [(10, -10), (-10, 10)])
def test_both_ends_of_the_range_may_be_reached(tmp_path, ends):
    solution = solved("two_body")
    outcome = export(tmp_path, solution, "labscript", points=spanning(solution, *ends))
    assert abs(outcome.lost) < 0.01
    ramp = runpy.run_path(str(tmp_path / "out"))["ramp"]
    assert (ramp(0.0, 2.0), ramp(2.0, 2.0)) == pytest.approx(ends, abs=1e-8)
    assert np.abs(ramp(np.linspace(-1, 3, 10001), 2.0)).max() <= 10


def test_artiq_has_a_code_for_the_lower_end_and_none_for_the_upper(tmp_path):
    solution = solved("two_body")
    outcome = export(tmp_path, solution, "artiq", points=spanning(solution, -10, 9.9999))
    assert (outcome.code, (tmp_path / "out").exists()) == (2, False)
    assert "at t = 2 s, 9.9999 V overflows" in outcome.err
    for last, code in ((-10, 0), (9.9998, 65535)):
        assert export(tmp_path, solution, "artiq", points=spanning(solution, 0, last)).code == 0
        assert runpy.run_path(str(tmp_path / "out"))["CODES"][-1] == code


def test_every_client_gets_the_same_samples(tmp_path):
    solution, channel = solved("two_body"), {"lag": "5 ms", "range": ["0 V", "5 V"]}
    export(tmp_path, solution, "csv", **channel)
    times, volts = rows(tmp_path)
    export(tmp_path, solution, "cicero", **channel)
    lines = (tmp_path / "out").read_text().splitlines()
    assert [[float(x) for x in line.split(",")] for line in lines] == np.c_[times, volts].tolist()
    export(tmp_path, solution, "artiq", **channel)
    module = runpy.run_path(str(tmp_path / "out"))
    assert module["CODES"] == [round(3276.8 * v) + 32768 for v in volts.tolist()]
    assert module["INTERVAL"] == 1 / 200
    export(tmp_path, solution, "labscript", **channel)
    ramp = runpy.run_path(str(tmp_path / "out"))["ramp"]
    assert ramp(times + 1 / 400, 2) == pytest.approx(volts, abs=1e-12)
    with pytest.raises(ValueError, match=r"made to last 2\.0 s"):
        ramp(times, 1.5)
    with pytest.raises(ValueError, match="NaN"):
        ramp(np.nan, 2)


TABLE = [["0 V", "198.9 G"], ["1 V", "199.2 G"], ["2 V", "199.6 G"]]
TIGHT = [["1.29 V", "198.832 G"], ["1.4 V", "199.2 G"], ["2 V", "199.6 G"]]


@pytest.mark.parametrize(
    ("client", "channel", "message"),
    [
        ("csv", {"range": ["0 V", "1.5 V"]}, "t = 0 s, field = 199.26971 G needs 1.5387"),
        ("mloop", {"range": ["0 V", "1.5 V"]}, "outside the range, 0 V to 1.5 V"),
        ("labscript", {"range": ["1.29612 V", "2 V"]}, "t = 2 s, field = 198.833 G needs 1.29611"),
        ("cicero", {"points": TABLE}, "outside the calibration table, 198.9 G to 199.6 G"),
        ("csv", {"points": TIGHT, "bits": 7}, "rounded by the DAC to 1.25 V, outside the calib"),
        ("csv", {"range": ["1.29 V", "2 V"], "lag": "1 s"}, "to make up for the lag"),
        ("csv", {"rate": "1 THz"}, "the limit is 2,000,000"),
        ("csv", {"rate": "1 mHz"}, "less than a sample"),
        ("artiq", {"bits": 12}, "Zotino and Fastino have 16"),
        ("labscript", {"points": None, "range": None, "bits": None}, "plays volts"),
    ],
)
def test_an_unsafe_ramp_is_refused_and_the_last_one_kept(tmp_path, client, channel, message):
    (tmp_path / "out").write_text("yesterday's")
    outcome = export(tmp_path, solved("slow_coil"), client, **channel)
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err
    assert (tmp_path / "out").read_text() == "yesterday's"


def test_nan_is_refused_with_its_time():
    course = Course(1.0, np.array([0.0, 1.0]), lambda at: np.where(at > 0.5, np.nan, 1.0))
    with pytest.raises(ocp.InputError, match=r"at t = 0\.505 s, x is nan"):
        sample(course, IDEAL)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["labscript"], "needs a channel"),
        (["artiq"], "needs a channel"),
        (["cisero"], "Did you mean 'cicero'"),
        (["csv", "--signal", "feild"], "Did you mean 'field'"),
        (["csv", "--knots", "3"], "only mloop"),
        (["mloop", "--knots", "1"], "from 2 to 100"),
        (["csv", "--model", "feshbach"], "give a .py file"),
        (["csv", "--no-replay", "--run-model"], "not allowed with"),
    ],
)
def test_bad_options(tmp_path, words, message):
    outcome = export(tmp_path, solved("two_body"), *words)
    assert (outcome.code, (tmp_path / "out").exists()) == (2, False)
    assert message in outcome.err


def test_two_different_signals_are_refused(tmp_path):
    outcome = export(tmp_path, solved("two_body"), "csv", "--signal", "eta", rate="1 kHz")
    assert outcome.code == 2
    assert "one signal" in outcome.err


@pytest.mark.parametrize("name", ["result.json", "coil.toml", "coil.dat"])
def test_no_input_is_overwritten(tmp_path, name):
    solved("two_body").save(tmp_path / "result.json")
    (tmp_path / "coil.dat").write_text("voltage (V),field (G)\n0,196\n5,205\n")
    channel = write_channel(tmp_path, points=None, calibration="coil.dat")
    before = (tmp_path / name).read_bytes()
    words = "export", tmp_path, "--to", "csv", "--channel", channel, "--out", tmp_path / name
    assert command(*words).code == 2
    assert (tmp_path / name).read_bytes() == before


@pytest.mark.parametrize(
    ("words", "header"), [([], "resonance_energy (K)"), (["--signal", "field"], "field (T)")]
)
def test_without_a_channel_the_table_is_si_and_simulate_plays_it(tmp_path, words, header):
    solution = solved("two_body")
    outcome = export(tmp_path, solution, "csv", *words)
    assert (tmp_path / "out").read_text().startswith(f"time (s),{header}\n")
    played = ocp.simulate(ocp.load("two_body"), tmp_path / "out").objective
    assert [played, played] == pytest.approx(outcome.row("psd")[:2], rel=1e-6)


LEVELS = st.lists(st.floats(-10, 10), min_size=2, max_size=6).map(np.array)


@given(LEVELS, st.floats(0.25, 3), st.floats(4, 200), st.sampled_from([0, 1e-3, 0.05]))
def test_the_exported_function_is_in_range_at_every_time_or_refused(levels, duration, rate, lag):
    course = polyline(duration, np.linspace(0, 1, len(levels)), levels)
    lead = lag * np.abs(np.diff(levels)).max() * (len(levels) - 1) / duration
    try:
        ramp = sample(course, replace(IDEAL, rate=rate, lag=lag))
    except ocp.InputError:
        assert np.abs(levels).max() + lead > 10
        return
    module = {}
    exec(clients.labscript(ramp, ""), module)
    assert np.abs(module["ramp"](np.linspace(-1, 4, 2001), duration)).max() <= 10
    middles = (ramp.times[1:] + ramp.times[:-1]) / 2
    assert module["ramp"](middles, duration) == pytest.approx(ramp.outputs[:-1], abs=1e-9)


@given(LEVELS, st.floats(0.002, 0.05))
def test_a_compensated_lag_follows_kinks_to_within_a_sample(levels, lag):
    levels = levels / 10
    course = polyline(1.0, np.linspace(0, 1, len(levels)), levels)
    ramp, places = sample(course, replace(IDEAL, rate=2999.0, lag=lag)), np.linspace(0, 1, 997)
    change = np.abs(np.diff(levels)).max() * (len(levels) - 1) / 2999
    assert delivered(ramp).at(places) == pytest.approx(course.at(places), abs=change + 1e-12)


@given(st.text())
def test_a_description_stays_text_in_generated_code(text):
    ramp = sample(polyline(0.1, np.array([0.0, 1.0]), np.array([0.0, 1.0])), IDEAL)
    description = f'"""\nraise SystemExit\n{text}{{x}}\\'
    for write in (clients.labscript, clients.artiq):
        module = {}
        exec(write(ramp, description).encode("ascii"), module)
        assert module["DESCRIPTION"] == description
