"""`python -m benchmarks.particles`: the particles against other programs, and their speed."""

import time

import numpy as np

import ocp

TIMES = np.linspace(0, 3, 301)
RAMP = {"time": TIMES, "power": 0.2 + 3.8 * np.exp(-TIMES / 0.5)}
# From two other particle programs, which agree to 1 %: time, atoms and temperature.
RUBIDIUM = [
    (0.5, 8.54e5, 5.84e-6),
    (1, 7.05e5, 2.81e-6),
    (2, 4.77e5, 0.967e-6),
    (3, 3.45e5, 0.580e-6),
]
# The psd that another program gives on the gas of `wide`, to 0.015, for each scenario's optimum.
POTASSIUM = {"wide": 0.52, "no_loss": 0.39}


def main():
    trap = ocp.load("crossed_trap")
    ocp.simulate(trap, {"time": [0, 1e-3], "power": [4, 4]}, particles=1000)  # compiles
    for count in (2000, 8000, 32000):
        wall, cpu = time.perf_counter(), time.process_time()
        played = ocp.simulate(trap, RAMP, particles=count)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        print(f"rubidium, {count:,} particles: {cpu:.1f} s of CPU, {wall:.1f} s in all")
        for i, name in enumerate(("atoms", "temperature"), 1):
            off = (played.at(row[0])[name] / row[i] - 1 for row in RUBIDIUM)
            print(f"  {name:12}", *(f"{100 * x:+5.1f} %" for x in off), flush=True)
    for scenario, psd in POTASSIUM.items():
        best = ocp.solve(ocp.load(scenario))
        played = ocp.simulate(ocp.load("wide"), best, particles=128_000)
        print(
            f"the ramp of {scenario} promises psd {best.objective:.3f}; particles give "
            f"{played.objective:.3f} +- {played.objective * played.error:.3f}, and others {psd}",
            flush=True,
        )


if __name__ == "__main__":
    main()
