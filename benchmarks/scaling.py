"""How time and memory grow with ten times the segments, sweep points or exported samples.

Run `python -m benchmarks.scaling`. Each run is a process of its own. Time starts after the imports,
and memory is the whole process's peak, which Windows does not report.
"""

import contextlib
import io
import multiprocessing
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import ocp
from ocp.cli.main import main as command


def segments(count, _):
    problem = ocp.load("two_body", {"shape": {"kind": "steps", "segments": count}})
    return lambda: ocp.solve(problem)


def sweep_points(count, _):
    problem = ocp.load("two_body")
    return lambda: ocp.sweep(problem, {"goal.duration": np.linspace(0.5, 2.2, count)})


def exported_samples(count, folder):
    ocp.solve(ocp.load("two_body")).save(folder / "result.json")
    (folder / "coil.toml").write_text(
        f'signal = "field"\npoints = [["0 V", "196 G"], ["5 V", "205 G"]]\n'
        f'range = ["-10 V", "10 V"]\nrate = "{count / 2} Hz"\nlag = "2 ms"\n'
    )
    words = ["export", folder / "result.json", "--to", "csv", "--channel", folder / "coil.toml"]

    def export():
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            assert command([*map(str, words), "--out", str(folder / "ramp.csv")]) == 0

    return export


def measure(case, count):
    with tempfile.TemporaryDirectory() as folder:
        work = case(count, Path(folder))
        start = time.perf_counter()
        work()
        seconds = time.perf_counter() - start
    if sys.platform == "win32":
        return seconds, float("nan")
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def main():
    print("| | Sizes | Time (s) | Ratio | Memory (MB) | Ratio |\n" + "|---" * 6 + "|")
    for case, small in ((segments, 200), (sweep_points, 400), (exported_samples, 20_000)):
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            runs = [pool.apply(measure, (case, count)) for count in (small, 10 * small) * 3]
        (t0, m0), (t1, m1) = np.median(np.reshape(runs, (3, 2, 2)), axis=0)
        print(
            f"| {case.__name__.replace('_', ' ')} | {small:,}, {10 * small:,} | {t0:.2f}, {t1:.2f} "
            f"| {t1 / t0:.1f} | {m0:.0f}, {m1:.0f} | {m1 / m0:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
