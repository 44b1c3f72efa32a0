"""Stacks of problems that differ only in their numbers, such as neighbours in a sweep.

On a small mesh, a call of NumPy costs far more than its arithmetic. So the checks take a whole
stack at once: each array that depends on the numbers then has one more axis, just before those
that a single problem gives it. A member of a stack is the index (k,), and a single problem is ().
"""

from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

Member: TypeAlias = tuple[int, ...]
Number: TypeAlias = Any  # a float, or in a stack an array of them
Record = TypeVar("Record")  # a dataclass of arrays


def members(shape: tuple[int, ...]) -> list[Member]:
    """`shape` is that of a Number."""
    return [(k,) for k in range(shape[0])] if shape else [()]


def stacked(records: Sequence[Record]) -> Record:
    columns = zip(*(vars(record).values() for record in records), strict=True)
    return type(records[0])(*map(np.array, columns))


def part(record: Record, member: Member) -> Record:
    return type(record)(*[x[member] for x in vars(record).values()]) if member else record
