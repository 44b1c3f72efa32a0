"""Fit the constants of `optical_trap` to particle runs."""

import numpy as np
from ocp.models.optical_trap import Fitted
from scipy.optimize import least_squares

from .cases import in_range, predicted

# The psd goes as the temperature cubed. The last two only keep their own constants honest.
WEIGHTS = {"atoms": 1.0, "temperature": 2.5, "density": 0.4, "with arms": 0.3}
LOWEST = 4.2  # eta: past the model's warning, so that the warning comes at the right time


def misfits(case, particles, fitted=None):
    """ln(rate equations / particles) at each time, by name."""
    model, first = predicted(case, fitted), case.parameters["initial_atoms"]
    model, particles = (
        x | {"with arms": 1 + x["arm_fraction"] * first / x["atoms"]} for x in (model, particles)
    )
    with np.errstate(all="ignore"):
        return {name: np.log(model[name] / particles[name]) for name in [*WEIGHTS, "psd"]}


def fit(runs):
    """`runs` are pairs of a case and its particles. The start is the model's present constants."""
    used = [in_range(particles, LOWEST) & (np.arange(101) % 2 == 0) for _, particles in runs]

    def residuals(fitted):
        found = [misfits(*run, fitted) for run in runs]
        parts = [w * x[n][k] for x, k in zip(found, used, strict=True) for n, w in WEIGHTS.items()]
        return np.nan_to_num(np.concatenate(parts), nan=1, posinf=1, neginf=-1)

    start = np.array(Fitted())
    best = least_squares(residuals, start, x_scale=np.abs(start), ftol=1e-3, diff_step=1e-6)
    return Fitted(*(float(f"{x:.3g}") for x in best.x))
