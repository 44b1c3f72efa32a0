"""A user's own schedule."""

import json

import numpy as np
import pytest
from independent import CLOCK, codes, lab_psd, scaled, scaled_psd

import ocp

NO_LOSS = ocp.load("no_loss")
T = np.linspace(0, 2, 1001)
BEST = {"time": T, "resonance_energy": 4.5e-6 * (1 - CLOCK * T / 2) ** 2}


@pytest.mark.parametrize(
    ("key", "value", "psd"),
    [
        ("initial_density", 0.9e19, 0.56150),
        ("initial_temperature", 1.1e-6, 0.40704),
        ("field_offset", -5e-7, 0.94558),
    ],
)
def test_the_papers_ramp_on_another_gas(key, value, psd):
    played = ocp.simulate(ocp.load("no_loss", {f"parameters.{key}": value}), BEST)
    assert played.objective == pytest.approx(psd, abs=1e-5)


def test_round_off_is_not_shown_as_beating_the_optimum():
    assert "as good as the optimum" in str(ocp.simulate(NO_LOSS, ocp.solve(NO_LOSS)))


@pytest.mark.parametrize(
    "text",
    [
        "time (s),resonance_energy (uK)\n0,4.275\n1,1.71\n2,0.4275\n",
        "My ramp\n\nB [G];Note;T [ms]\n199,003;mid;1000\n199,303;;0\n198,8530;end;2000,0\n",
        "# t(s)  E_res(kHz)\n0  89.07654675\n1  35.6306187\n2  8.907654675\n",
    ],
)
def test_tables_of_energy_or_field(text, tmp_path):
    (tmp_path / "ramp.txt").write_text(text)
    played = ocp.simulate(NO_LOSS, tmp_path / "ramp.txt")
    expected = lab_psd(lambda t: 1e-6 * np.interp(t, [0, 1, 2], [4.275, 1.71, 0.4275]), 2)
    assert played.objective == pytest.approx(expected, rel=1e-7)
    assert played.shortfall == pytest.approx(1 - expected / 0.9563507287, abs=1e-7)
    assert played.at(1.0)["field"] == pytest.approx(199.003e-4, rel=1e-9)


def test_two_rows_at_one_time_are_a_jump():
    played = ocp.simulate(
        scaled(1), {"time": [0, 0.5, 0.5, 1], "resonance_energy": [1, 1, 0.6, 0.6]}
    )
    assert played.objective == pytest.approx(
        scaled_psd(lambda t: 1 if t < 0.5 else 0.6, [0, 0.5, 1]), rel=1e-8
    )


@pytest.mark.parametrize("name", ["two_body", "paper_monte_carlo", "least_time"])
@pytest.mark.parametrize("file", ["schedule.csv", "result.json"])
def test_our_own_files_read_back(name, file, ocp_cli):
    assert ocp_cli("solve", name, "--out", "run")[0] == 0
    code, out, _ = ocp_cli("simulate", name, "--schedule", f"run/{file}", "--json")
    result = json.loads(out)
    assert (code, result["method"], result["warnings"]) == (0, "simulate", [])
    assert result["shortfall"] == pytest.approx(0, abs=1e-6)


def test_broken_conditions_and_unplayed_rows_are_warned_of():
    assert codes(
        ocp.simulate(
            ocp.load(
                "slow_coil", {"limits.field.min": None, "shape": {"kind": "linear", "segments": 2}}
            ),
            BEST,
        )
    ) == ["limit"]
    assert codes(ocp.simulate(ocp.load("least_time"), BEST)) == ["reach"]
    assert codes(ocp.simulate(ocp.load("no_loss", {"goal.duration": 1}), BEST)) == ["truncated"]
    late = ocp.simulate(scaled(3), {"time": [0, 3], "resonance_energy": [1, 0.5]})
    assert (codes(late), late.shortfall) == (["no_optimum"], None)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("time,field (G)\n0,199\n2,199\n", "unit"),
        ("time (s),feild (G)\n0,199\n2,199\n", "feild"),
        ("time (s),field (G)\n0,199\n2,198\n", "at t = 2, field"),
        ("time (s),field (G)\n0,199\n1,199\n", "goal.duration is 2"),
        ("time (s),field (G)\n2,199\n4,199\n", "Start it at t = 0"),
        ("time (s),field (G)\n0,199\n2,nan\n", "line 3"),
        ("time (s),field (G)\n2,199\n1,199\n0,199\n1,199.1\n", "Sort the rows"),
    ],
)
def test_bad_tables(text, words, ocp_cli, tmp_path):
    (tmp_path / "ramp.csv").write_text(text)
    code, out, err = ocp_cli("simulate", "no_loss", "--schedule", "ramp.csv")
    assert (code, out) == (2, "")
    assert "ramp.csv" in err
    assert words in err


def test_a_bundled_table_is_played_unless_a_file_has_its_name(ocp_cli, tmp_path):
    assert "simulated_ramp" in ocp_cli("list")[1]
    model = ocp.Model("energy")
    model.integral("energy", model.control("power", bounds=(0, 4), unit="W"), "J")
    problem = ocp.Problem(model, maximize="energy", duration=0.1)
    assert ocp.simulate(problem, "simulated_ramp").objective == pytest.approx(0.05 * (4 + 3.3633))
    (tmp_path / "simulated_ramp").write_text("time (s),power (W)\n0,1\n1,1\n")
    assert ocp.simulate(problem, "simulated_ramp").objective == pytest.approx(0.1)


def test_a_unit_in_a_cell_is_sent_to_the_heading(ocp_cli, tmp_path):
    (tmp_path / "ramp.csv").write_text("time (s),depth (uK)\n0,300\n1,100 uK\n2,30\n")
    code, _, err = ocp_cli("simulate", "evaporation_psd", "--schedule", "ramp.csv")
    assert (code, "line 3" in err, "put it in the heading" in err) == (2, True, True)


@pytest.mark.parametrize("rows", [300, 3000])
def test_a_long_table_with_one_row_that_needs_many_steps(rows):
    """x' = u x, so ln x is the integral of the table, which the trapezoid rule gives exactly."""
    model = ocp.Model("growth")
    x, u = model.state("x", 1), model.control("u", (-9, 9))
    model.dynamics(x=u * x)
    t = np.linspace(0, 1, rows)
    t[rows // 2 :] += 1
    rate = 1 + np.sin(3 * t)
    played = ocp.simulate(ocp.Problem(model, maximize="x", duration=2), {"time": t, "u": rate})
    exact = np.exp(np.cumsum(np.diff(t) * (rate[1:] + rate[:-1]) / 2))
    assert played.at(t[1:])["x"] == pytest.approx(exact, rel=1e-9)
