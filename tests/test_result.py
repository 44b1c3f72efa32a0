"""The Solution, its file, and the kept samples of each released format."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ocp
from benchmarks.classic import CLASSICS
from ocp.result.record import from_json

SAMPLES = Path(__file__).with_name("samples")
RECORD = (SAMPLES / "result-1.json").read_text()


@pytest.mark.parametrize(
    "name", ["two_body", "paper_monte_carlo", "evaporation_atoms", "moon_lander"]
)
def test_a_result_reads_back(name, tmp_path):
    solution = ocp.solve(CLASSICS[name].build() if name in CLASSICS else ocp.load(name))
    solution.save(tmp_path / "r.json")
    again, t = ocp.read(tmp_path / "r.json"), np.linspace(0, solution.duration, 998)
    for key in ("objective", "duration", "error", "final", "warnings", "sensitivities"):
        assert getattr(again, key) == getattr(solution, key)
    for method in ("at", "costate"):
        for key, values in getattr(solution, method)(t).items():
            assert getattr(again, method)(t)[key] == pytest.approx(
                values, rel=0, abs=1e-9 * np.abs(values).max()
            )


def test_at_keeps_the_shape_of_its_argument_and_stays_inside_the_schedule():
    solution = ocp.solve(ocp.load("no_loss"))
    assert type(solution.at(2)["psd"]) is float
    assert solution.at("2000 ms") == solution.at(2) == solution.final
    assert solution.at(np.ones((2, 3)))["eta"].shape == (2, 3)
    assert solution.at([])["eta"].shape == (0,)
    for t in (-0.01, 2.01, np.nan, [0, 3]):
        with pytest.raises(ocp.InputError, match="outside the schedule"):
            solution.at(t)
    with pytest.raises(KeyError, match="Did you mean 'temperature'"):
        solution.final["temprature"]


def test_the_plot_has_units_and_the_notebook_summary_is_escaped():
    solution = ocp.solve(ocp.load("two_body", {"description": "<b>"}))
    labels = [axes.get_ylabel() for axes in solution.plot().axes]
    assert {"magnetic field (G)", "density (cm⁻³)", "temperature (nK)"} < set(labels)
    assert solution._repr_html_().startswith("<pre>&lt;b&gt;\nVerified")


def test_the_kept_result_of_format_1_opens_whole():
    solution = ocp.read(SAMPLES / "result-1.json")
    assert solution.objective == pytest.approx(0.9563507287, rel=1e-9)
    assert solution.at(np.linspace(0, 2, 9))["eta"] == pytest.approx(4.5, abs=1e-5)
    assert solution.costate(0)["density"] * 1e19 == pytest.approx(
        0.9563507287**2 / 0.2106184047, rel=1e-5
    )
    assert solution.sensitivities["decay_rate"] == pytest.approx(0.9563507287 / 0.2106184047 - 1)
    assert "worst corner" in repr(solution)
    assert len(solution.plot().axes) == 6


def test_the_kept_scenarios_of_format_1_open():
    assert ocp.solve(ocp.load(SAMPLES / "scenario-1" / "spring.toml")).objective == pytest.approx(
        np.tanh(1)
    )
    statement = ocp.load(SAMPLES / "scenario-1" / "every_key.toml")._statement
    assert statement.values["two_body_loss"] == 2e-20
    assert (statement.duration, statement.duration_guess) == ((1, 3), 2)
    assert (statement.reach, statement.rates) == ({"psd": (0.3, 1)}, {"field": 3e-5})
    assert (statement.shape.segments, statement.robust, len(statement.spread)) == (4, "worst", 2)


def test_reading_never_runs_the_model(tmp_path):
    (tmp_path / "model.py").write_text("raise SystemExit")
    record = json.loads(RECORD)
    record["problem"]["model"] = str(tmp_path / "model.py")
    (tmp_path / "result.json").write_text(json.dumps(record))
    assert ocp.read(tmp_path).at(0)["eta"] == pytest.approx(4.5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (RECORD[:5000], "not a whole result file"),
        ("[1]", "not a result file"),
        (RECORD.replace('"format": 1', '"format": 2'), "newer"),
        (RECORD.replace('"duration": 2.0,\n', '"duration": NaN,\n'), "duration holds nan"),
        (RECORD.replace('"curves"', '"curvy"'), "curves is missing"),
    ],
    ids=range(5),
)
def test_damaged_results(text, words, tmp_path):
    (tmp_path / "r.json").write_text(text)
    with pytest.raises(ocp.InputError, match=rf"r\.json: .*{words}"):
        ocp.read(tmp_path / "r.json")


@given(st.data(), st.sampled_from([None, "x", -1, [], {}, [[]], 1e999, True]))
def test_any_one_damaged_value_is_harmless_or_refused(data, junk):
    record = holder = json.loads(RECORD)
    while True:
        key = data.draw(
            st.sampled_from(list(holder) if isinstance(holder, dict) else range(len(holder)))
        )
        if not (
            isinstance(holder[key], dict | list) and holder[key] and data.draw(st.integers(0, 3))
        ):
            break
        holder = holder[key]
    holder[key] = junk
    try:
        solution = ocp.Solution(from_json(json.dumps(record), "r.json"))
    except ocp.InputError as error:
        assert str(error).startswith("r.json: ")
    else:
        assert "psd" in solution.at(0)
        assert "psd" in repr(solution)
