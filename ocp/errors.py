"""The two ways in which a call can fail."""

import difflib
from collections.abc import Iterable
from typing import Literal

Reason = Literal["unbounded", "infeasible", "unverified"]


class InputError(ValueError):
    """The input is wrong. The message gives the place, the cause and the remedy."""


class SolveError(RuntimeError):
    """There is no trustworthy answer; `reason` is "unbounded", "infeasible" or "unverified"."""

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(reason, message)  # both, so that it survives pickling
        self.reason = reason
        self.message = message

    def __str__(self) -> str:
        return f"{self.reason}: {self.message}"


class located:  # a class, since a generator is slower and a sweep reads a problem at every point
    """Put a file name or a key in front of any InputError raised inside."""

    def __init__(self, place: object) -> None:
        self._place = place

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if self._place and isinstance(error, InputError):
            raise InputError(f"{self._place}: {error}") from None


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that does not exist, which suggests the nearest one."""
    choices = {choice.lower(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1)
    hint = f" Did you mean {choices[nearest[0]]!r}?" if nearest else ""
    listing = f"Choose from: {', '.join(choices.values())}." if choices else "There are none."
    return InputError(f"unknown {kind} {name!r}.{hint} {listing}")
