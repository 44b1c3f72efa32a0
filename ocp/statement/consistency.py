"""Equations see each value in its declared unit, and time in seconds. Check that those agree."""

import math
from collections.abc import Callable

import numpy as np

from ocp.errors import InputError
from ocp.files.quantities import normal_unit
from ocp.files.units import foreign_symbols, parse_unit
from ocp.statement.model import Model


def check_units(model: Model, names: list[str], constants: Callable[[], list[float]]) -> None:
    """The units of these symbols must be products of one set of base units, with the second.

    mm and mm/s are; 1/ms is not, nor are mm and m/s. A model whose equations hold the very factor
    that is amiss among their `constants` converts by hand, and is left alone.
    """
    declared = {name: x.unit for name, x in (model._parameters | model._quantities).items()}
    units = {"time": parse_unit("s"), "frequency": parse_unit("Hz")}
    texts = {name: normal_unit(declared[name]) for name in names}
    found = {name: parse_unit(text, foreign_symbols(text)) for name, text in texts.items()}
    if all(unit.size == 1 for unit in found.values()):
        return
    bases = sorted({base for unit in (units | found).values() for base in unit.powers})
    for name, unit in sorted(found.items(), key=lambda item: item[1].size != 1):
        if not unit.powers.keys() - {"[angle]"}:
            continue  # a percentage or a degree is a plain number, and its meaning is the model's
        earlier = np.array([[float(x.powers.get(b, 0)) for b in bases] for x in units.values()])
        powers = np.array([float(unit.powers.get(base, 0)) for base in bases])
        weights = np.linalg.lstsq(earlier.T, powers, rcond=None)[0]
        amiss = math.log(unit.size) - weights @ [math.log(x.size) for x in units.values()]
        if not np.allclose(weights @ earlier, powers) or abs(amiss) < 1e-9:
            units[name] = unit
            continue
        logs = np.abs(np.log(np.abs([x for x in constants() if x])))
        turns = np.log(math.tau) * np.array([-1, 0, 1])
        if not (np.abs(logs[:, None] - np.abs(amiss + turns)) < 1e-6).any():
            raise InputError(
                f"model {model.name!r}, {name!r}: it is declared in {declared[name]}, which is "
                f"{math.exp(amiss):g} times the unit that the model's other units and its time in "
                "seconds imply, and equations convert nothing. Declare it in SI units. A value "
                f'may still be typed as "1 {declared[name]}", and shown so with model.display.'
            )
