"""`python -m benchmarks.optical_trap TASK`: the rate equations against particles.

`optimum` solves twelve traps for the most atoms at psd 0.5, and plays each ramp on particles.
`ramps` plays ordinary ramps on random traps. `fit` finds the model's constants. No trap of the
first two is among those of the third. `harmonic` plays the optimum of `evaporation` in a real trap.
"""

import argparse
import hashlib
import time
from pathlib import Path

import numpy as np

import ocp

from .cases import SPECIES, at_first, case, in_range, predicted
from .fit import fit, misfits

FITTED_TO, CHECKED_ON = 0, 2  # families of random traps; 1 served to choose the model's terms
# species, a (bohr), waist (um), angle (deg), power (W), atoms, temperature (uK)
TRAPS = [
    ("6Li", 300, 35, 90, 20, 2e5, 80),
    ("6Li", 300, 35, 20, 20, 5e5, 85),
    ("6Li", 300, 100, 90, 60, 1e6, 30),
    ("6Li", 300, 100, 20, 60, 2e6, 32),
    ("87Rb", 98, 35, 90, 1.2, 2e5, 12),
    ("87Rb", 98, 35, 20, 1.2, 5e5, 12),
    ("87Rb", 98, 100, 90, 12, 3e6, 14),
    ("87Rb", 98, 100, 20, 12, 5e6, 14),
    ("23Na", 54, 45, 90, 16, 5e5, 36),
    ("40K", 170, 70, 20, 8, 2e6, 17),
    ("133Cs", 250, 80, 90, 1.5, 5e5, 4),
    ("174Yb", 105, 30, 20, 8, 1e6, 25),
]


def problem_of(species, length, waist, angle, power, atoms, temperature):
    alpha, spins, _, three_body = SPECIES[species]
    given = {
        "species": species,
        "polarizability": alpha,
        "spin_states": spins,
        "three_body_loss": three_body,
        "scattering_length": f"{length} bohr",
        "waist": f"{waist} um",
        "crossing_angle": f"{angle} deg",
        "initial_power": power,
        "initial_atoms": atoms,
        "initial_temperature": f"{temperature} uK",
    }
    return ocp.load("crossed_trap", {f"parameters.{k}": x for k, x in given.items()})


def optimum(options):
    print("| Atom | Waist | Angle | Ramp | Kept | CPU | Atoms off | psd off | Peak psd off |")
    print("|---" * 9 + "|")
    for trap in TRAPS:
        species, _, waist, angle, _, atoms, _ = trap
        problem, start = problem_of(*trap), time.process_time()
        cells = [species, f"{waist} µm", f"{angle}°"]
        try:
            best = ocp.solve(problem, tolerance=options.tolerance)
        except ocp.SolveError as refusal:
            print("|", " | ".join(cells), "|", refusal, flush=True)
            continue
        seconds = time.process_time() - start
        played = ocp.simulate(problem, best, particles=options.particles)
        off = [played.final[name] / best.final[name] - 1 for name in ("atoms", "psd", "peak_psd")]
        cells += [f"{best.duration:.2f} s", f"{100 * best.objective / atoms:.0f} %"]
        cells += [f"{seconds:.1f} s", *(f"{100 * x:+.0f} %" for x in off)]
        print("|", " | ".join(cells), "|", *(notice.code for notice in best.warnings), flush=True)


def harmonic(options):
    real = ocp.load("crossed_trap")
    first = at_first(p := dict(real._statement.values), p["initial_power"])
    shared = "mass initial_atoms initial_temperature scattering_length background_loss"
    given = {name: p[name] for name in (*shared.split(), "three_body_loss")}
    given |= {"initial_depth": first["depth"], "trap_frequency": first["trap_frequency"]}
    goal = {"maximize": "atoms", "duration": {"max": 20}, "reach": {"psd": 0.5}}
    best = ocp.solve(ocp.Problem("evaporation", parameters=given, **goal))
    times = np.linspace(0, best.duration, 401)
    ramp = {"time": times, "power": p["initial_power"] * best.at(times)["depth"] / first["depth"]}
    played = ocp.simulate(real, ramp, particles=options.particles)
    for name in ("atoms", "temperature", "depth", "psd", "peak_psd"):
        promised = best.final[name.removeprefix("peak_")]
        print(f"{name}: promised {promised:.3g}, found {played.final[name]:.3g}")


def particles(trial, options):
    """The particles at 101 even times. The cache knows a run by its trap, ramp and count."""
    text = repr((trial.parameters, trial.time.tolist(), trial.power.tolist(), options.particles))
    file = options.cache and options.cache / f"{hashlib.sha256(text.encode()).hexdigest()}.npz"
    if file and file.exists():
        with np.load(file) as stored:
            return dict(stored)
    duration = trial.time[-1]
    problem = ocp.Problem(
        "optical_trap", parameters=trial.parameters, maximize="psd", duration=duration
    )
    played = ocp.simulate(
        problem, {"time": trial.time, "power": trial.power}, particles=options.particles
    )
    series = dict(played.at(np.linspace(0, duration, 101)))
    if file:
        options.cache.mkdir(parents=True, exist_ok=True)
        np.savez(file, **series)
    return series


def report(runs, fitted=None):
    """Each ramp counts until the model warns, and is judged at ten times."""
    found = {"atoms": [], "temperature": []}
    for trial, series in runs:
        used = in_range(predicted(trial, fitted))[10::10]
        for name, off in found.items():
            off.append(np.expm1(misfits(trial, series, fitted)[name][10::10][used]))
        worst = (f"{n} {100 * max(x[-1], key=abs):+3.0f} %" for n, x in found.items())
        print(f"{trial}, {trial.kind:11} {used.sum():2} times, worst:", *worst)
    for name, off in found.items():
        every, within = np.concatenate(off), sum(np.abs(x).max() <= 0.15 for x in off)
        print(
            f"{name}: rms {100 * np.sqrt(np.mean(every**2)):.1f} %, worst "
            f"{100 * np.abs(every).max():.0f} %, {within} of {len(off)} ramps always within 15 %"
        )


def ramps(options):
    trials = [case(CHECKED_ON, i, ("exponential", "power law")) for i in range(36)]
    report([(trial, particles(trial, options)) for trial in trials])


def refit(options):
    trials = [case(FITTED_TO, i) for i in range(108)]
    runs = [(trial, particles(trial, options)) for trial in trials]
    fitted = fit(runs)
    report(runs, fitted)
    print(fitted)


if __name__ == "__main__":
    tasks = {"optimum": optimum, "ramps": ramps, "fit": refit, "harmonic": harmonic}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks, nargs="?", default="optimum")
    parser.add_argument("--particles", type=int, default=4000)
    parser.add_argument("--tolerance", type=float, default=1e-8, help="of each optimum")
    parser.add_argument("--cache", type=Path, help="a folder in which to keep the particle runs")
    arguments = parser.parse_args()
    tasks[arguments.task](arguments)
