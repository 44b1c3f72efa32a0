"""Whether a fit can be trusted: how often one sigma covers the truth, and which starts find it.

python -m benchmarks.fitting.errors [EXPERIMENTS]
"""

import itertools
import sys

import numpy as np

import ocp

from .peer import NOISE, RAMPED, SPECTRUM

STUDIES = {
    "ramp": (RAMPED, False),
    "ramp, with error columns": (RAMPED, True),
    "spectrum": (SPECTRUM, False),
}
SHOTS = 24
FIELD = 0.5e-4  # T, by which the start misses a resonance; a factor would mean nothing there


def coverage(study, experiments, stated):
    """By unknown the share of fits within one error of the truth; and the fits with a warning."""
    covered, warned = dict.fromkeys(study.truth, 0.0), 0
    for seed in range(experiments):
        shots = study.shots(SHOTS, seed)
        if stated:
            shots |= {f"{name}_error": NOISE * shots[name] for name in ("atoms", "temperature")}
        fit = study.ours(shots)
        warned += any(x.code in ("misfit", "outlier", "undetermined") for x in fit.warnings)
        for name, truth in study.truth.items():
            covered[name] += (abs(fit.values[name] - truth) <= fit.errors[name]) / experiments
    return covered, warned


def far_starts(study):
    """Every unknown three times too large or too small, in all combinations."""
    for signs in itertools.product((-1, 1), repeat=len(study.truth)):
        yield {
            name: truth + sign * FIELD if name == "resonance_field" else truth * 3.0**sign
            for (name, truth), sign in zip(study.truth.items(), signs, strict=True)
        }


def finds(study, shots, start, best):
    try:
        found = study.ours(shots, start).values
    except (ocp.InputError, ocp.SolveError) as error:
        print(f"{start}: {error}", file=sys.stderr)
        return False
    # The cross-section holds the scattering length squared, so its sign is not known.
    return np.allclose(np.abs(list(found.values())), best, rtol=1e-5, atol=0)


def main(experiments=200):
    print("| Fit | Covered by one sigma | False warnings | Found from afar |\n|---|---|---|---|")
    for name, (study, stated) in STUDIES.items():
        shots = study.shots(SHOTS)
        best = study.theirs(shots, 1e-12, ftol=1e-14, xtol=1e-14, jac="3-point", diff_step=1e-7)[0]
        found = [] if stated else [finds(study, shots, x, best) for x in far_starts(study)]
        covered, warned = coverage(study, int(experiments), stated)
        shares = ", ".join(f"{100 * share:.1f}" for share in covered.values())
        cells = f"{shares} % | {warned} of {experiments} | "
        cells += f"{sum(found)} of {len(found)}" if found else ""
        print(f"| {name} | {cells} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
