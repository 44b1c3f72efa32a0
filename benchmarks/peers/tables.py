"""Judge repeated runs against the reference, and write Markdown."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from .cases import ACCURACY
from .processes import Reply


def relative_error(value: float, exact: float) -> float:
    """Infinite where there is no optimum to find, or the value is not a number."""
    return abs(value / exact - 1) if math.isfinite(value) and math.isfinite(exact) else math.inf


@dataclass(frozen=True)
class Timing:
    """The median time of runs that all reached the accuracy; otherwise, what went wrong."""

    seconds: float | None = None
    error: float = math.inf
    verdict: str = ""
    failure: str = ""

    def cell(self, per: int = 1) -> str:
        if self.seconds is None:
            return self.verdict
        return f"{1e3 * self.seconds / per:.{2 if per > 1 else 1}f} ms ({self.error:.0e})"


def judge(replies: Sequence[Reply], exact: Sequence[float]) -> Timing:
    """Each reply's value is an objective, or a list of them, to compare with `exact`."""
    error = 0.0
    for reply in replies:
        if reply.failure:
            return Timing(verdict="failed", failure=reply.failure)
        values = reply.value if isinstance(reply.value, list) else [reply.value]
        if None in values or len(values) != len(exact):
            return Timing(verdict="no answer")
        error = max(error, *map(relative_error, values, exact))
    if error > ACCURACY:
        return Timing(verdict=f"misses ({error:.0e})")
    return Timing(statistics.median(reply.seconds for reply in replies), error)


def ratio(ours: Timing, peers: Iterable[Timing]) -> float | None:
    """Our time over that of the fastest peer to reach the accuracy."""
    times = [peer.seconds for peer in peers if peer.seconds is not None]
    return ours.seconds / min(times) if times and ours.seconds is not None else None


def figure(what: str, value: float | None) -> str:
    return f"- {what}: " + ("not measured" if value is None else f"**{value:.3g}**")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def section(title: str, *blocks: str, failures: Iterable[tuple[str, str]] = ()) -> str:
    """A heading, its paragraphs, and one line for each distinct (side, failure)."""
    notes = [
        f"{side} failed: `{' '.join(failure.replace('`', ' ').split())[:200]}`"
        for side, failure in dict.fromkeys(failures)
        if failure
    ]
    return "\n\n".join([f"## {title}", *blocks, *notes]) + "\n"
