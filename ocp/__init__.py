"""Verified optimal control, made for cooling ultracold gases. `__all__` is the whole interface."""

from pathlib import Path as _Path
from typing import TYPE_CHECKING as _TYPE_CHECKING

import casadi as _casadi

from ocp.errors import InputError, SolveError
from ocp.result.solution import Solution, read
from ocp.statement.model import Model
from ocp.statement.problem import Problem
from ocp.statement.scenario import load
from ocp.tasks.simulate import simulate
from ocp.tasks.solve import solve
from ocp.tasks.sweep import sweep
from ocp.version import VERSION as __version__

__all__ = [
    "Fit",
    "InputError",
    "Model",
    "Problem",
    "Solution",
    "SolveError",
    "__version__",
    "fit",
    "load",
    "read",
    "simulate",
    "solve",
    "sweep",
]

if _TYPE_CHECKING:
    from ocp.fitting.fit import fit
    from ocp.fitting.result import Fit
else:

    def __getattr__(name: str) -> object:
        """Fitting would add a tenth to the start of every command, so it loads on first use."""
        if name not in ("fit", "Fit"):
            raise AttributeError(f"module 'ocp' has no attribute {name!r}")
        from ocp.fitting import fit, result

        return fit.fit if name == "fit" else result.Fit

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


# A wheel holds models/ inside this package, and a checkout holds it beside it.
if not (_Path(__file__).parent / "models").is_dir():
    __path__.append(str(_Path(__file__).parent.parent))

# np.exp(symbol) gives the right expression. This drops only CasADi's notice about it.
if hasattr(_casadi.GlobalOptions, "getNumpyMode") and _casadi.GlobalOptions.getNumpyMode() == 0:
    _casadi.GlobalOptions.setNumpyMode(-1)
