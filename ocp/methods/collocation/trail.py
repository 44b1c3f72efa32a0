"""Predict the next solution of a series, by the polynomial through the last ones."""

from dataclasses import dataclass

import numpy as np

from ocp.solvers.nlp import Iterate
from ocp.statement.declarations import Array

_LONGEST = 8


@dataclass(frozen=True)
class Trail:
    """The newest comes first."""

    last: Iterate
    positions: list[float]
    differences: Array  # Newton's divided ones, of the unknowns and then the multipliers
    unit: float = 1.0  # of the positions in those, since its powers in SI could overflow

    @classmethod
    def starting(cls, position: float, iterate: Iterate) -> "Trail":
        return cls(iterate, [position], np.concatenate([iterate.w, iterate.on_rows])[None])

    def _carries_on(self, position: float) -> bool:
        newest, oldest = self.positions[0], self.positions[-1]
        return position != newest and (position - newest) * (newest - oldest) >= 0

    def extended(self, position: float, iterate: Iterate) -> "Trail":
        kept = self.positions[: _LONGEST - 1] if self._carries_on(position) else []
        rows = [np.concatenate([iterate.w, iterate.on_rows])]
        unit = self.unit if len(kept) > 1 else abs(position - self.positions[0])
        for place, older in zip(kept, self.differences, strict=False):
            rows.append((rows[-1] - older) * (unit / (position - place)))
        return Trail(iterate, [position, *kept], np.array(rows), unit)

    def predicted(self, position: float) -> Iterate:
        """The terms are summed up to the smallest. Those beyond it are noise, or from a kink."""
        last, size = self.last, len(self.last.w)
        if len(self.positions) == 1 or not self._carries_on(position):
            return last
        factors = np.cumprod([1.0, *((position - x) / self.unit for x in self.positions[:-1])])
        terms = np.abs(self.differences[1:, :size]).max(axis=1) * np.abs(factors[1:])
        count = 2 + int(terms.argmin())
        both = factors[:count] @ self.differences[:count]
        on_rows = np.where(both[size:] * last.on_rows > 0, both[size:], last.on_rows)
        return Iterate(both[:size], on_rows, last.on_bounds)
