"""The promises about the project itself: its names, its imports and its manual."""

import ast
import inspect
import re
import shlex
from pathlib import Path

import pytest
from beams import need_numba

import ocp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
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
    assert arguments(ocp.simulate) == "problem schedule columns particles seed progress"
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_examples_run_and_its_links_resolve(page, ocp_cli, tmp_path):
    text, names = page.read_text("utf-8"), {"__name__": "example"}
    assert text.startswith("# ")
    if page.name == "particles.md":
        need_numba()
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", re.sub(r"(?s)```.*?```", "", text)):
        assert (page.parent / target).exists(), target
    for marker, language, body in re.findall(
        r"(?ms)(?:^<!-- ([^\n]*) -->\n)?^```(\w*)\n(.*?)^```", text
    ):
        if marker.startswith("file: "):
            (tmp_path / marker.removeprefix("file: ")).write_text(body, "utf-8")
        elif marker == "not run":
            continue
        elif language == "python":
            exec(body, names)
        elif language == "console":
            for line in re.findall(r"(?m)^\$ ocp (.*)", body.replace("\\\n", " ")):
                command, _, file = line.partition(" > ")
                code, out, err = ocp_cli(*shlex.split(command, comments=True))
                assert code == 0, (line, err)
                if file:
                    (tmp_path / file.split()[0]).write_text(out, "utf-8")
