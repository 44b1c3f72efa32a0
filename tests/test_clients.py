"""Our exports in the hands of the real labscript and M-LOOP."""

import importlib.util
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from lab_bench import command, export, final_psd, gauss, rounded, rows, solved
from scipy.interpolate import PchipInterpolator

import ocp

HERE = Path(__file__).parent
PAGE = (HERE.parent / "docs" / "lab.md").read_text(encoding="utf-8")
SHOT = re.search(r"(?s)```python\n(# shot.py\n.*?)```", PAGE)[1]
SETTLING, TICK = 0.05, 25e-9


def require(*modules):
    if missing := [name for name in modules if importlib.util.find_spec(name) is None]:
        stop = pytest.fail if os.environ.get("OCP_REQUIRE_EXTRAS") == "1" else pytest.skip
        stop(f"needs {', '.join(missing)}: install the `clients` extra, and m-loop with --no-deps")


def python(folder, *words):
    done = subprocess.run(
        [sys.executable, *words], cwd=folder, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def compiled(folder, script):
    """The time and the voltage of every clock tick, from the shot's own file."""
    require("labscript", "labscript_devices", "h5py", "PyQt5")
    import h5py

    (folder / "shot.py").write_text(script, encoding="utf-8")
    python(folder, HERE / "headless_shot.py", "shot.py")
    with h5py.File(folder / "shot.h5") as shot:
        program, volts = (
            shot["devices/clock/PULSE_PROGRAM"][:],
            shot["devices/card/OUTPUTS"]["coil"],
        )
    periods = np.repeat(program["period"], program["reps"])
    return np.append(0, np.cumsum(periods))[: len(volts)] * TICK, volts


def during(times, duration):
    return (times > SETTLING - 1e-6) & (times < SETTLING + duration + 1e-6)


def test_the_manuals_shot_gives_the_promised_psd(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in re.findall(r"(?s)<!-- file: (\S+) -->\n```\w*\n(.*?)```", PAGE):
        Path(name).write_text(text, encoding="utf-8")
    solving, *others = re.findall(r"(?m)^\$ ocp (.*)", PAGE)
    exporting = next(line for line in others if "--to labscript" in line)
    assert command(*shlex.split(solving)).code == 0
    report = command(*shlex.split(exporting))
    times, volts = compiled(tmp_path, SHOT)
    ramp = during(times, 2)
    assert ramp.sum() == 2001
    assert volts[0] == pytest.approx(volts[ramp][0], abs=1e-9)
    field = PchipInterpolator(*np.loadtxt("coil.dat", skiprows=1, unpack=True))
    psd = final_psd(times[ramp], field(rounded(volts[ramp])), lag=2e-3)
    assert psd == pytest.approx(ocp.read("run").objective, rel=2e-3)
    assert psd == pytest.approx(report.row("psd")[1], rel=2e-6)
    assert field(volts[-1]) == pytest.approx(198.833, abs=1e-5)


def test_labscript_takes_a_ramp_to_the_ends_of_its_range_among_other_events(tmp_path):
    solution = solved("least_time")  # its duration is no whole number of samples
    ends = [f"{solution.at(t)['field']!r} T" for t in (0, solution.duration)]
    points = [["10 V", ends[0]], ["0 V", ends[1]]]
    outcome = export(tmp_path, solution, "labscript", points=points, range=["0 V", "10 V"])
    assert outcome.code == 0
    (tmp_path / "out").rename(tmp_path / "cooling_ramp.py")
    script = SHOT.replace("(-10, 10)", "(0, 10)").replace(
        "start()\n",
        'other = AnalogOut("other", card, "ao1")\nstart()\n'
        "other.constant(0.0501, 1)\nother.ramp(1.0003, 0.01, 0, 1, 7e3)\n",
    )
    times, volts = compiled(tmp_path, script)
    ramp = during(times, solution.duration)
    assert ramp.sum() > 200 * solution.duration + 60
    assert volts[-1] == pytest.approx(0, abs=1e-8)
    high, low = (1e4 * float(end.split()[0]) for end in ends)
    psd = final_psd(times[ramp], low + (high - low) * volts[ramp] / 10, two_body=2e-20)
    assert psd == pytest.approx(1, rel=2e-3)


def test_mloop_reads_our_config_and_we_read_its_parameters(tmp_path):
    require("mloop", "sklearn")
    solution = solved("two_body")
    seeded = export(tmp_path, solution, "mloop", rate="200 Hz")
    (tmp_path / "out").rename(tmp_path / "exp_config.txt")
    script = """
import numpy as np
from mloop import utilities
config = utilities.get_dict_from_file("exp_config.txt", "txt")
low, first, high = (np.array(config[k]) for k in ("min_boundary", "first_params", "max_boundary"))
assert (low < first).all() and (first < high).all() and 0 < config["trust_region"] < 1
utilities.save_dict_to_file({"params": first}, "exp_input.txt", "txt")
utilities.save_dict_to_file({"params": high}, "corner.txt", "txt")
print(config["interface_type"], config["controller_type"], config["num_params"], len(first))
"""
    assert python(tmp_path, "-c", script).split() == ["file", "gaussian_process", "5", "5"]
    for name in ("corner.txt", "exp_input.txt"):
        tuned = "--tuned", tmp_path / "exp_config.txt", tmp_path / name
        assert export(tmp_path, solution, "csv", *tuned, rate="200 Hz").code == 0
    times, volts = rows(tmp_path)
    psd = final_psd(times, gauss(rounded(volts)), two_body=2e-20)
    assert psd == pytest.approx(seeded.row("psd")[1], rel=1e-5)
