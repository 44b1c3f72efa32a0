"""Two fits as a laboratory would write them: SciPy's `least_squares` around `solve_ivp`.

They share no code with the product. Each also makes the simulated shots that both sides fit.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.constants import atomic_mass, hbar, k, value
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import ocp

NOISE = 0.03  # of each reading
HOLD = 0.5  # seconds at each field


def ramp(pieces, tau=0.6):
    times = np.linspace(0, 2, pieces + 1)
    return {"time": times, "depth": 6e-6 + 294e-6 * np.exp(-times / tau)}


def evaporated(p, shots, schedule, rtol):
    """The atoms and the temperature of `evaporation_psd`, one straight piece at a time."""
    mass, sigma = 86.909180531 * atomic_mass, 8 * math.pi * p["scattering_length"] ** 2

    def omega(depth):
        return math.tau * 800 * (depth / 300e-6) ** 0.5

    def rates(t, y, intercept, slope):
        w = omega(depth := intercept + slope * t)
        atoms, temperature = math.exp(y[0]), math.exp(y[1]) * w
        eta = depth / temperature
        peak = atoms * (mass * w**2 / (math.tau * k * temperature)) ** 1.5
        c = peak * sigma * math.sqrt(8 * k * temperature / (math.pi * mass)) * math.exp(-eta)
        g3 = 4.3e-41 * peak**2 / 3**1.5
        cooling = c * ((eta - 4) * (eta - 3) + eta - 5) / 3
        return -c * (eta - 4) - p["background_loss"] - g3, g3 / 3 - cooling

    times, order = np.unique(shots["time"], return_inverse=True)
    y, found = np.log([p["initial_atoms"], p["initial_temperature"] / omega(300e-6)]), []
    for (a, first), (b, last) in itertools.pairwise(zip(*schedule.values(), strict=True)):
        stops, slope = [*times[(times >= a) & (times < b)], b], (last - first) / (b - a)
        options = {"args": (first - slope * a, slope), "rtol": rtol, "atol": rtol}
        *inner, y = solve_ivp(rates, (a, b), y, "DOP853", stops, **options).y.T
        found += inner
    atoms, invariant = np.exp([*found, y][: len(times)]).T
    temperature = invariant * omega(np.interp(times, *schedule.values()))
    return {"atoms": atoms[order], "temperature": temperature[order]}


def _after_hold(p, field, rtol, exp):
    """Of `trap`, for one field or an array of them."""
    mass, omega = 39.963998166 * atomic_mass, math.tau * 100
    energy, count = 8.55e-2 * (field - p["resonance_field"]), np.size(field)

    def rates(t, y):
        atoms, temperature = map(exp, y if count == 1 else y.reshape(2, count))
        eta = energy / temperature
        gamma = p["decay_rate"] * atoms * (hbar * omega / (k * temperature)) ** 3 * exp(-eta)
        g2 = 1e-21 * atoms * (mass * omega**2 / (math.tau * k * temperature)) ** 1.5 / 2**1.5
        both = -gamma - 0.01 - g2, g2 / 4 - gamma * (eta / 6 - 0.5)
        return both if count == 1 else np.concatenate(both)

    start = np.log([p["initial_atoms"], p["initial_temperature"]]).repeat(count)
    return np.exp(solve_ivp(rates, (0, HOLD), start, "DOP853", rtol=rtol, atol=rtol).y[:, -1])


def held(p, shots, _, rtol):
    """One integration for each shot."""
    ends = np.array([_after_hold(p, x, rtol, math.exp) for x in shots["field"].tolist()])
    return {"atoms": ends[:, 0], "temperature": ends[:, 1]}


def held_together(p, shots, _, rtol):
    """All shots as one system, which is the fastest that NumPy allows."""
    atoms, temperature = _after_hold(p, shots["field"], rtol, np.exp).reshape(2, -1)
    return {"atoms": atoms, "temperature": temperature}


@dataclass(frozen=True)
class Study:
    scenario: str
    unknowns: dict  # name -> (truth, start)
    scan: Callable  # a number of shots -> their settings
    model: Callable
    schedule: dict | None = None

    @property
    def truth(self):
        return {name: truth for name, (truth, _) in self.unknowns.items()}

    @property
    def start(self):
        return {name: start for name, (_, start) in self.unknowns.items()}

    def shots(self, count, seed=0, noise=NOISE):
        rng, settings = np.random.default_rng(seed), self.scan(count)
        exact = self.model(self.truth, settings, self.schedule, 1e-12)
        return settings | {n: x * np.exp(rng.normal(0, noise, count)) for n, x in exact.items()}

    def problem(self, start=None):
        values = start or self.start
        return ocp.load(self.scenario, {f"parameters.{n}": x for n, x in values.items()})

    def ours(self, shots, start=None):
        return ocp.fit(self.problem(start), shots, list(self.unknowns), self.schedule)

    def theirs(self, shots, rtol=1e-8, **options):
        """The values and the errors. The unknowns are scaled to 1 at the start."""
        start = np.array(list(self.start.values()))

        def residuals(x):
            p = dict(zip(self.unknowns, (x * start).tolist(), strict=True))
            model = self.model(p, shots, self.schedule, rtol)
            return np.concatenate([np.log(model[name] / shots[name]) for name in model])

        best = least_squares(residuals, np.ones(len(start)), x_scale="jac", **options)
        scatter = 2 * best.cost / (len(best.fun) - len(start))
        variances = np.diag(np.linalg.inv(best.jac.T @ best.jac)) * scatter
        return best.x * start, np.sqrt(variances) * start


BOHR = value("Bohr radius")
RAMPED = Study(
    "evaporation_psd",
    {
        "initial_atoms": (2e6, 3e6),
        "initial_temperature": (30e-6, 25e-6),
        "scattering_length": (98 * BOHR, 70 * BOHR),
        "background_loss": (0.1, 0.2),
    },
    lambda count: {"time": np.linspace(0.02, 2, count)},
    evaporated,
    ramp(4),
)
SPECTRUM = Study(
    "trap",
    {
        "initial_atoms": (2e6, 3e6),
        "initial_temperature": (1e-6, 8e-7),
        "resonance_field": (198.803e-4, 198.75e-4),
        "decay_rate": (117.8, 60.0),
    },
    lambda count: {"time": np.full(count, HOLD), "field": np.linspace(198.85e-4, 199.9e-4, count)},
    held_together,
)
STUDIES = {
    "ramp of 40 pieces": replace(RAMPED, schedule=ramp(40)),
    "ramp of 4 pieces": RAMPED,
    "spectrum, SciPy shot by shot": replace(SPECTRUM, model=held),
    "spectrum, SciPy on all shots at once": SPECTRUM,
}
