"""What the optimal evaporation ramp gains over the best exponential ones, on `evaporation_psd`.

Each ramp is U = floor + (start - floor) exp(-t / time constant), played by `ocp.simulate`.
"""

import argparse
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize

import ocp

IMAGES = Path(__file__).parents[1] / "docs" / "images"
DEEPEST = 300e-6  # K, the scenario's initial depth
ROWS = 401  # of a ramp's table
# Unknowns, as logarithms: the time constant over the duration, and start and floor over the
# initial depth. Each has a first guess and bounds.
UNKNOWNS = {"constant": (-1.5, (-3, 0)), "start": (-0.1, (-1, 0)), "floor": (-6, (-12, -2))}
FAMILIES = {
    "exponential": ("constant",),
    "with a free start": ("constant", "start"),
    "with a free floor": ("constant", "floor"),
    "with both": ("constant", "start", "floor"),
}


@dataclass(frozen=True)
class Ramp:
    constant: float  # s
    start: float  # K
    floor: float  # K

    def play(self, problem, duration):
        t = np.linspace(0, duration, ROWS)
        depth = self.floor + (self.start - self.floor) * np.exp(-t / self.constant)
        return ocp.simulate(problem, {"time": t, "depth": depth})


def best_ramp(problem, duration, deepest, free):
    """The ramp with the highest psd, over the unknowns that are named in `free`."""

    def ramp(x):
        given = {"start": 1.0, "floor": 0.0} | dict(zip(free, np.exp(x), strict=True))
        return Ramp(
            duration * given["constant"], deepest * given["start"], deepest * given["floor"]
        )

    def cost(x):
        try:
            return -math.log(ramp(x).play(problem, duration).objective)
        except ocp.SolveError:  # too fast a ramp spills the gas
            return math.inf

    guess, bounds = zip(*(UNKNOWNS[name] for name in free), strict=True)
    options = {"xatol": 1e-3, "fatol": 1e-6}
    found = minimize(cost, guess, method="Nelder-Mead", bounds=bounds, options=options)
    if not found.success:
        raise RuntimeError(f"the search over {free} did not converge: {found.message}")
    return ramp(found.x)


def picture(solutions):
    figure = Figure(figsize=(10, 3.5), layout="constrained")
    panels = figure.subplots(1, 3)
    views = (
        ("depth", 1e6, "trap depth / $k_B$ (µK)", "log"),
        ("eta", 1, r"$\eta$ = depth / $k_B T$", "linear"),
        ("psd", 1, "phase-space density", "log"),
    )
    styles = ("#d55e00", "-"), ("#0072b2", "--"), ("#009e73", ":")
    for axes, (name, factor, label, scale) in zip(panels, views, strict=True):
        for (title, solution), (colour, dashes) in zip(solutions.items(), styles, strict=True):
            t = np.linspace(0, solution.duration, 200)
            legend = f"{title}: psd {solution.objective:.3f}"
            axes.plot(t, factor * solution.at(t)[name], dashes, color=colour, label=legend)
        axes.set(xlabel="time (s)", ylabel=label, yscale=scale)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    figure.legend(handles=panels[0].lines, loc="outside upper center", ncols=3, frameon=False)
    return figure


def _row(name, settings, solution, best):
    eta = solution.at(np.linspace(0, solution.duration, ROWS))["eta"]
    return (
        f"| {name} | {settings} | {solution.objective:.4f} | {solution.final['atoms']:,.0f} "
        f"| {eta.min():.2f} | {100 * (best.objective / solution.objective - 1):.1f} % |"
    )


def main(argv=None):
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.exponential_ramp", description=__doc__
    )
    parser.add_argument("--out", type=Path, default=IMAGES, help="the folder for the picture")
    folder = parser.parse_args(argv).out
    folder.mkdir(parents=True, exist_ok=True)
    problem = ocp.load("evaporation_psd", {"parameters.initial_depth": DEEPEST})
    best = ocp.solve(problem)
    print("| Ramp | Time constant, start, floor | psd | Atoms | Lowest eta | The optimum gains |")
    print("|---|---|---|---|---|---|")
    played = {}
    for name, free in FAMILIES.items():
        ramp = best_ramp(problem, best.duration, DEEPEST, free)
        played[name] = ramp.play(problem, best.duration)
        settings = f"{ramp.constant:.4f} s, {1e6 * ramp.start:.1f} uK, {1e6 * ramp.floor:.3g} uK"
        print(_row(name, settings, played[name], best), flush=True)
    print(_row("optimum", "", best, best))
    shown = {
        "optimum": best,
        "exponential": played["exponential"],
        "with a free start and floor": played["with both"],
    }
    picture(shown).savefig(folder / "evaporation-ramps.png", dpi=100)


if __name__ == "__main__":
    main()
