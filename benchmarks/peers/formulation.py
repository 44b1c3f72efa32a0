"""What the peers share: the choices that were tuned, and a case written out under those choices.

The control is always eta, since the gradient in the resonance energy vanishes where it is large.
Nothing here knows an answer: states are the paper's n and T or their logarithms, and they start
constant or on the trajectory that the guessed eta gives.

Each peer's SETUPS are the fastest found to reach the accuracy, in a local search over every field
of `Setup`, IPOPT's tolerance and its barrier strategy. They are tuned for speed on one case, not
for robustness. P4 flatters the peers: its n and T are quadratics in time, so in those variables
any mesh on which IPOPT finds the true optimum is exact.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .cases import Case

# Changing MUMPS's scaling and ordering, or IPOPT's refinement of steps, gained nothing measurable.
IPOPT = {"print_level": 0, "sb": "yes", "max_iter": 150, "linear_solver": "mumps"}


@dataclass(frozen=True)
class Setup:
    """One peer's choices for one case."""

    segments: int
    degree: int  # collocation points in a segment
    grading: float = 1  # the first segment's width over the last's, in geometric progression
    logs: bool = True  # ln n and ln T as the states
    log_cost: bool = True  # optimise the objective's logarithm
    simulate: bool = False  # start the states on the guess's trajectory
    bounds: tuple[float, float] | None = None  # on eta; without any, IPOPT needs no barrier
    ipopt: dict[str, Any] = field(default_factory=dict)  # on top of IPOPT
    own: dict[str, Any] = field(default_factory=dict)  # what only this peer has

    def edges(self) -> np.ndarray:
        """The mesh, from 0 to 1."""
        ends = np.cumsum(np.geomspace(self.grading, 1, self.segments))
        return np.append(0, ends / ends[-1])

    def on(self, mesh: Sequence[int] | None) -> "Setup":
        """The same choices on a uniform mesh of (segments, degree), if one is given."""
        return replace(self, segments=mesh[0], degree=mesh[1], grading=1) if mesh else self

    def casadi_options(self) -> dict[str, Any]:
        """Options for `Opti.solver`, which build no derivative that IPOPT does not need."""
        return {
            "ipopt": IPOPT | self.ipopt,
            "expand": self.own.get("expand", True),
            "detect_simple_bounds": self.bounds is not None,
            "print_time": False,
            "show_eval_warnings": False,
            "calc_lam_p": False,
            "no_nlp_grad": True,
        }


@dataclass(frozen=True)
class Statement:
    """Minimise cost(x, y) at the end, for two states and one control, in any peer's symbols.

    `rates` and `cost` take the peer's module of `exp` and `log` as their first argument.
    """

    rates: Callable[[Any, Any, Any, Any], tuple[Any, Any]]
    cost: Callable[[Any, Any, Any], Any]
    objective: Callable[[float], float]  # from the least cost
    initial: tuple[float, float]
    duration: float
    guess: float


WARM_UP = Statement(  # a pendulum, brought towards rest
    rates=lambda m, x, v, u: (v + u**2, u - m.sin(x)),
    cost=lambda m, x, v: x + v**2,
    objective=float,
    initial=(1, 0),
    duration=1,
    guess=0,
)


def state(case: Case, setup: Setup) -> Statement:
    """The paper's rate equations and the case's objective, in the variables of `setup`."""

    def rates(m: Any, x: Any, y: Any, eta: Any) -> tuple[Any, Any]:
        if setup.logs:
            gamma = m.exp(x - 1.5 * y + 4.5 - eta)
            loss = gamma + case.two_body_loss * m.exp(x) if case.two_body_loss else gamma
            return -loss, -gamma * (eta / 3 - 0.5)
        gamma = x * y**-1.5 * m.exp(4.5 - eta)
        loss = gamma + case.two_body_loss * x if case.two_body_loss else gamma
        return -loss * x, -gamma * (eta / 3 - 0.5) * y

    def cost(m: Any, x: Any, y: Any) -> Any:
        if setup.logs:
            gain = case.a * x - case.b * y
            return -gain if setup.log_cost else -m.exp(gain)
        if setup.log_cost:
            return case.b * m.log(y) - (case.a * m.log(x) if case.a else 0)
        return -(x**case.a) * y**-case.b

    def objective(least: float) -> float:
        with np.errstate(over="ignore"):  # a false optimum may be beyond any float
            return float(np.exp(-least) if setup.log_cost else -least)

    initial = (0, 0) if setup.logs else (1, 1)
    return Statement(rates, cost, objective, initial, case.duration, case.guess)


def starting_states(problem: Statement, setup: Setup, s: Any) -> list[Any]:
    """Both states at fractions `s` of the duration, which may be an array or a symbol."""
    if not setup.simulate:
        return [value + 0 * s for value in problem.initial]

    def f(x: np.ndarray) -> np.ndarray:
        return np.array(problem.rates(math, *x, problem.guess))

    h, path = problem.duration / 3, [np.array(problem.initial, dtype=float)]
    for _ in range(3):  # RK4, then the cubic through its four points
        x = path[-1]
        k1 = f(x)
        k2 = f(x + h / 2 * k1)
        k3 = f(x + h / 2 * k2)
        path.append(x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3)))
    cubics = np.linalg.solve(np.vander(np.linspace(0, 1, 4)), path).T.tolist()
    return [((a * s + b) * s + c) * s + d for a, b, c, d in cubics]
