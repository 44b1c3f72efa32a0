"""The test problems: the paper's dimensionless gas, with n = T = 1 at the start."""

from dataclasses import dataclass

ACCURACY = 1e-8  # relative, in the objective


@dataclass(frozen=True)
class Case:
    """Maximise the final n^a / T^b, starting the search from eta = `guess` at all times."""

    name: str  # selects a peer's tuned set-up
    a: float
    b: float
    duration: float
    two_body_loss: float = 0.0
    guess: float = 5.5


P2 = Case("P2", a=1, b=1.5, duration=1.541, two_body_loss=0.26)
P3 = Case("P3", a=0, b=1, duration=1.4)
P4 = Case("P4", a=1, b=1.5, duration=1.99)
CASES = (P2, P3, P4)
