"""The promises about the project itself: its names and its imports."""

import ast
import inspect
import re
from pathlib import Path

import ocp

ROOT = Path(__file__).parents[1]
STAGES = """version errors interrupts quiet files statement numerics verification program passes
solvers scheme methods result tasks fitting lab cli"""


def public(item):
    return {name for name in dir(item) if not name.startswith("_")}


def arguments(function):
    return " ".join(inspect.signature(function).parameters)


def test_the_public_names():
    """Names may be added here. None may ever be removed or changed."""
    assert set(ocp.__all__) == {
        *("Model", "Problem", "Solution", "InputError", "SolveError", "__version__"),
        *("load", "read", "solve", "simulate", "sweep", "fit", "Fit"),
    }
    assert public(ocp.Model("m")) == {
        *("name", "description", "time", "parameter", "state", "control", "dynamics", "output"),
        *("integral", "coordinate", "valid", "closed_form", "display", "report"),
        *("limit", "particles", "require"),
    }
    assert public(ocp.read(ROOT / "tests" / "samples" / "result-1.json")) == {
        *("objective", "duration", "final", "error", "warnings", "sensitivities", "shortfall"),
        *("history", "at", "costate", "plot", "save"),
        *("chosen", "stages", "knots", "time_constants", "particles", "method"),
    }
    assert arguments(ocp.Problem) == (
        "model parameters maximize minimize duration reach limits shape guess uncertainty robust "
        "description choose start stages"
    )
    assert (
        arguments(ocp.solve)
        == "problem method tolerance solver steps seed polynomial progress timeout particles"
    )
    assert arguments(ocp.sweep) == "problem values executor tolerance"
    assert arguments(ocp.fit) == "problem data free schedule residuals columns"
    assert arguments(ocp.simulate) == "problem schedule columns particles seed progress timeout"
    assert arguments(ocp.load) == "scenario overrides"


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield "." * node.level + (node.module or "")
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_point_one_way():
    order = STAGES.split()
    for path in (ROOT / "ocp").glob("*/*.py"):
        for module in imports(path):
            assert module != "ocp" and not module.startswith("scipy"), path
            if module.startswith("ocp."):
                assert order.index(module.split(".")[1]) <= order.index(path.parent.name), path


def test_models_use_only_the_public_interface():
    for path in (ROOT / "models").glob("*.py"):
        assert not [module for module in imports(path) if module.startswith("ocp.")], path
        assert not re.search(r"model\._", path.read_text("utf-8")), path
