"""The CPU time of a fit with four unknowns, beside SciPy's on the same shots.

    python -m benchmarks.fitting.speed

Ours includes the replay, the warnings and the second fit for `held_out`; SciPy's is the fit alone.
"""

import time

import numpy as np

from .peer import STUDIES


def timed(function, shots, repeats=3):
    """The result, the time of the first call, and the least time."""
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        result = function(shots)
        seconds.append(time.process_time() - began)
    return result, seconds[0], min(seconds)


def main():
    print(
        "| Fit | Shots | First call (s) | Later (s) | SciPy (s) | SciPy / ours | Values differ by |"
    )
    print("|---|---|---|---|---|---|---|")
    for name, study in STUDIES.items():
        for count in (100, 1000):
            shots = study.shots(count, seed=0)
            fit, first, ours = timed(study.ours, shots)
            (values, _), _, theirs = timed(study.theirs, shots, 3 if count == 100 else 1)
            gap = np.abs(values / list(fit.values.values()) - 1).max()
            cells = f"{first:.2g} | {ours:.2g} | {theirs:.2g} | {theirs / ours:.2g} | {gap:.0e}"
            print(f"| {name} | {count} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
