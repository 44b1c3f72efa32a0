"""A sweep's folder: rows reach the disk as they finish, and a later run takes up the rest.

`sweep.jsonl` is the record. Its first line says which sweep it is, and each further line is one
point. `sweep.csv` is the same rows for people: appended during a run, and put in order at its end.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ocp.errors import InputError
from ocp.files.atomic import write_files
from ocp.files.tables import csv_line, heading
from ocp.methods.answer import Notice
from ocp.statement.problem import in_si, key_unit
from ocp.tasks.sweep import Grid, Point
from ocp.numerics.kernel import exact_text
from ocp.verification.physics import Physics

FORMAT = 1


class Ledger:
    def __init__(self, folder: Path, grid: Grid) -> None:
        self._record, self._table, self._grid = folder / "sweep.jsonl", folder / "sweep.csv", grid
        problem = grid.first
        physics = Physics(problem._statement)
        self._names = physics.names
        self._identity = {
            "format": FORMAT,
            "problem": in_si(problem) | {"description": "", "model": grid.model.name},
            "equations": _fingerprint(grid),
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
        record, fresh = self._record, "Give another --out, or delete that folder to start again."
        if not record.is_file():
            if self._table.is_file():
                raise InputError(f"{self._table}: it has no {record.name} to resume from. {fresh}")
            return {}
        try:
            lines = record.read_bytes().split(b"\n")[:-1]  # a kill may have cut the last line
            identity = json.loads(lines[0])
            if identity["format"] > FORMAT:
                raise InputError(f"{record}: written by a newer feshbach-ocp. Upgrade it.")
            ours = json.loads(json.dumps(self._identity))
            if changed := [key for key in ours if identity[key] != ours[key]]:
                raise InputError(
                    f"{record}: it holds a different sweep (changed: {', '.join(changed)}), and "
                    f"rows are never mixed. {fresh}"
                )
            points = {}
            for row in map(json.loads, lines[1:]):
                number, warnings = row.pop("number"), [Notice(**x) for x in row.pop("warnings")]
                if number not in range(len(self._grid)):
                    raise ValueError(f"no point {number}")
                points[number] = Point(**row, warnings=warnings)
        except InputError:
            raise
        except (OSError, ValueError, TypeError, LookupError, AttributeError) as error:
            raise InputError(f"{record}: it cannot be read ({error}). {fresh}") from None
        return points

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


def _fingerprint(grid: Grid) -> str:
    """Changes with the model's equations, and not with a comment in its file."""
    model = grid.model
    parts: list[Any] = [
        model._quantities,
        model._states,
        model._rates,
        model._controls,
        model._coordinates,
    ]

    def text(item: Any) -> str:
        if hasattr(item, "__dataclass_fields__"):
            return " ".join(map(text, vars(item).values()))
        return exact_text(item)

    words = [f"{name} {text(item)}" for part in parts for name, item in part.items()]
    return hashlib.sha256(
        "\n".join(words + [text(x) for x in model._validity]).encode()
    ).hexdigest()
