"""A sweep's folder: rows reach the disk as they finish, and a later run takes up the rest.

`sweep.jsonl` is the record. Its first line says which sweep it is, and each further line is one
point. `sweep.csv` is the same rows for people: appended during a run, and put in order at its end.

Rows of different equations are never mixed. A fingerprint that differs refuses a user's own model.
It proves less of a bundled model, which a release may have reworded, or of one that calls
Functions. The stored rows of those are all solved again, and must come out as they were.
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ocp.errors import InputError
from ocp.files.atomic import write_files
from ocp.files.tables import csv_line, heading
from ocp.methods.answer import Notice
from ocp.statement.catalog import bundled_models, find_model
from ocp.statement.model import Model
from ocp.statement.problem import in_si, key_unit
from ocp.tasks.fingerprint import fingerprint
from ocp.tasks.legs import Point
from ocp.tasks.sweep import Grid
from ocp.verification.physics import physics_of

FORMAT = 1
_FRESH = "Give another --out, or delete that folder to start again."


class Ledger:
    """If `doubtful`, the stored points must be confirmed before any is added."""

    def __init__(self, folder: Path, grid: Grid) -> None:
        self._record, self._table, self._grid = folder / "sweep.jsonl", folder / "sweep.csv", grid
        problem = grid.first
        physics = physics_of(problem._statement)
        self._names = physics.names
        self._fingerprint, self.doubtful = fingerprint(grid.model), False
        self._identity: dict[str, Any] = {
            "format": FORMAT,
            "problem": in_si(problem) | {"description": "", "model": grid.model.name},
            "equations": self._fingerprint.digest,
            "values": grid.si,
            "keys": list(grid.si),
            "tolerance": grid.tolerance,
        }
        quantities = grid.model._quantities
        self._header = csv_line(
            [
                *(heading(key, key_unit(grid.model, key)) for key in grid.axes),
                "status",
                heading("objective", problem._statement.goal_unit),
                heading("duration", grid.model._clock),
                "error",
                *(heading(f"final {name}", quantities[name].unit) for name in self._names),
                "warnings",
                "message",
            ]
        )
        self.points = self._read()

    def _read(self) -> dict[int, Point]:
        record = self._record
        if not record.is_file():
            if self._table.is_file():
                raise InputError(f"{self._table}: it has no {record.name} to resume from. {_FRESH}")
            return {}
        try:
            lines = record.read_bytes().split(b"\n")[:-1]  # a kill may have cut the last line
            identity = json.loads(lines[0])
            if identity["format"] > FORMAT:
                raise InputError(f"{record}: written by a newer feshbach-ocp. Upgrade it.")
            self._compare(identity)
            points = {}
            for row in map(json.loads, lines[1:]):
                number, warnings = row.pop("number"), [Notice(**x) for x in row.pop("warnings")]
                if number not in range(len(self._grid)):
                    raise ValueError(f"no point {number}")
                points[number] = Point(**row, warnings=warnings)
        except InputError:
            raise
        except (OSError, ValueError, TypeError, LookupError, AttributeError) as error:
            raise InputError(f"{record}: it cannot be read ({error}). {_FRESH}") from None
        return points

    def _compare(self, identity: dict[str, Any]) -> None:
        ours, model = json.loads(json.dumps(self._identity)), self._grid.model
        bundled = _is_bundled(model)
        if bundled:  # a release may add a parameter, whose default leaves all as it was
            defaults = {n: p.default for n, p in model._parameters.items()}
            given = ours["problem"]["parameters"]
            added = {n: x for n, x in given.items() if x == defaults.get(n)}
            identity["problem"]["parameters"] = added | identity["problem"]["parameters"]
        changed = [key for key in ours if identity[key] != ours[key]]
        if changed and not (changed == ["equations"] and (bundled or self._fingerprint.calls)):
            raise self._different(", ".join(changed))
        self.doubtful = bool(changed) or self._fingerprint.sealed

    def _different(self, what: str) -> InputError:
        return InputError(
            f"{self._record}: it holds a different sweep (changed: {what}), and rows are never "
            f"mixed. {_FRESH}"
        )

    def confirm(self, again: Iterable[tuple[int, Point]]) -> None:
        """Compare every stored point with its new solution. A refusal leaves the files alone.

        A row stays if all of it agrees. If only its objective does, or it had none, the new one
        takes its place.
        """
        tolerance, points = self._grid.tolerance, {}
        sizes = {
            name: max(abs(point.final.get(name, 0.0)) for point in self.points.values())
            for name in self._names
        }
        for number, new in again:
            old = self.points[number]
            allowed = 10 * (tolerance + (old.error or 0) + (new.error or 0))
            if old.status == "ok" and not _near(old.objective, new.objective, allowed):
                place = ", ".join(f"{key} = {value}" for key, value in old.values.items())
                now = new.status if new.objective is None else f"{new.objective:.10g}"
                was = f"{old.objective:.10g}"
                raise self._different(f"equations; at {place} the objective was {was}, now {now}")
            same = (
                [w.code for w in old.warnings] == [w.code for w in new.warnings]
                and _near(old.duration, new.duration, allowed)
                and old.final.keys() == new.final.keys()
                and all(_near(x, new.final[n], allowed, sizes[n]) for n, x in old.final.items())
            )
            points[number] = old if same else new
        self.points.update(points)
        self.doubtful = False

    def _line(self, number: int) -> str:
        return json.dumps({"number": number, **asdict(self.points[number])}) + "\n"

    def _row(self, number: int) -> str:
        p = self.points[number]
        cells: list[Any] = [*p.values.values(), p.status, p.objective, p.duration, p.error]
        codes = " ".join(notice.code for notice in p.warnings)
        return csv_line([*cells, *map(p.final.get, self._names), codes, p.message])

    def write(self) -> None:
        """Write both files whole, in the grid's order."""
        numbers = sorted(self.points)
        record = json.dumps(self._identity) + "\n" + "".join(map(self._line, numbers))
        table = self._header + "".join(map(self._row, numbers))
        write_files({self._record: record.encode(), self._table: table.encode()})

    @contextmanager
    def appending(self) -> Iterator[Any]:
        """Yields a function that takes a point's number and the point."""
        assert not (self.doubtful and self.points)
        self.write()
        with ExitStack() as stack:
            files = [stack.enter_context(x.open("ab", 0)) for x in (self._record, self._table)]

            def add(number: int, point: Point) -> None:
                self.points[number] = point
                for file, text in zip(files, (self._line(number), self._row(number)), strict=True):
                    data = text.encode()
                    try:
                        while data:
                            data = data[file.write(data) :]
                    except OSError as error:
                        raise InputError(
                            f"{file.name}: {error.strerror}. The rows so far are kept: make room, "
                            "and run the same command to resume."
                        ) from None

            yield add
        self.write()


def _is_bundled(model: Model) -> bool:
    return model.name in bundled_models() and find_model(model.name) is model


def _near(old: float | None, new: float | None, relative: float, size: float = 0.0) -> bool:
    return old is not None and new is not None and abs(old - new) <= relative * max(abs(new), size)
