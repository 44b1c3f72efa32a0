"""Make the bundled example of `ocp fit`: shots of a gas that is simulated with particles.

    python -m benchmarks.fitting.example

The gas is that of `crossed_trap`, but for what a laboratory would not know well.
"""

from pathlib import Path

import numpy as np

import ocp

TRUTH = {"parameters.waist": "64 um", "parameters.background_loss": "0.16 1/s"}
PARTICLES = 30_000
NOISE = 0.03  # of each reading
FOLDER = Path(__file__).parents[2] / "scenarios"


def main():
    rng, knots = np.random.default_rng(0), np.linspace(0, 3, 31)
    ramp = {"time": knots, "power": np.round(0.17 + 3.83 * np.exp(-knots / 0.55), 4)}
    gas = ocp.simulate(ocp.load("crossed_trap", TRUTH), ramp, particles=PARTICLES, seed=0)
    lines = ["# The ramp of simulated_shots.", "time (s),power (W)"]
    lines += [f"{t:.1f},{power:g}" for t, power in zip(*ramp.values(), strict=True)]
    (FOLDER / "simulated_ramp.csv").write_text("\n".join(lines) + "\n", "utf-8")

    lines = [
        f"# Simulated, not measured: {PARTICLES} test particles, and {NOISE:.0%} noise on top.",
        "# The gas of crossed_trap, but with a waist of {} and a background loss of {}.".format(
            *TRUTH.values()
        ),
        "shot,time (ms),atoms,temperature (uK)",
    ]
    for shot, t in enumerate(rng.permutation(np.repeat(np.linspace(0.25, 3, 12), 3)), 1):
        seen, (a, b) = gas.at(t), np.exp(NOISE * rng.standard_normal(2))
        atoms, temperature = a * seen["atoms"], 1e6 * b * seen["temperature"]
        lines.append(f"{shot},{1e3 * t:.0f},{round(atoms, -2):.0f},{temperature:.4g}")
    (FOLDER / "simulated_shots.csv").write_text("\n".join(lines) + "\n", "utf-8")


if __name__ == "__main__":
    main()
