"""The manual's examples run and print what it shows, and so do those of the released manual."""

import re
import runpy
import shlex
from pathlib import Path

import pytest
from beams import need_numba

import ocp

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
RELEASED = sorted((ROOT / "tests" / "samples" / "manual-1.0").glob("*.md"))
NUMBER = r"-?\d+\.?\d*(?:e[-+]?\d+)?"


def blocks(page):
    pattern = r"(?ms)(?:^<!-- ([^\n]*) -->\n)?^```(\w*)\n(.*?)^```"
    return [
        block for block in re.findall(pattern, page.read_text("utf-8")) if block[0] != "not run"
    ]


def commands(body):
    """Each `ocp` command of a console block, with the lines shown under it."""
    for part in re.split(r"(?m)^\$ ", body.replace("\\\n", " "))[1:]:
        line, *shown = part.splitlines()
        if line.startswith("ocp "):
            yield line.removeprefix("ocp "), [x for x in shown if x.strip() not in ("", "...")]


def begins_with(line, shown, rel):
    words, wanted = (" ".join(re.sub(NUMBER, "#", x).split()) for x in (line, shown))
    found, numbers = ([float(x) for x in re.findall(NUMBER, text)] for text in (line, shown))
    return words.startswith(wanted) and found[: len(numbers)] == pytest.approx(numbers, rel=rel)


def run(page, ocp_cli, rel, leave_out=()):
    """Returns all that the commands printed."""
    names, printed = {"__name__": "example"}, ""
    for marker, language, body in blocks(page):
        if marker.startswith("file: "):
            Path(marker.removeprefix("file: ")).write_text(body, "utf-8")
        elif language == "python":
            exec(body, names)
        for line, shown in commands(body) if language == "console" else ():
            if line in leave_out and not shown:
                continue
            if "--particles" in line:
                need_numba()
            command, _, file = line.partition(" > ")
            code, out, err = ocp_cli(*shlex.split(command, comments=True))
            assert code == 0, (line, err)
            for wanted in shown:
                assert any(begins_with(x, wanted, rel) for x in out.splitlines()), (wanted, out)
            if file:
                Path(file.split()[0]).write_text(out, "utf-8")
            printed += out
    return printed


@pytest.fixture
def undrawn(monkeypatch):
    """Figures are made, but not turned into pixels, which takes longer than most solves."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.mark.parametrize("page", RELEASED, ids=lambda page: page.name)
def test_the_released_manuals_examples_run_unchanged(page, ocp_cli, undrawn):
    assert run(page, ocp_cli, rel=1e-6)


@pytest.mark.parametrize("page", [x for x in PAGES if x.stem != "tutorial"], ids=lambda x: x.name)
def test_the_manuals_examples_run(page, ocp_cli, undrawn):
    assert page.read_text("utf-8").startswith("# ")
    if page.name == "particles.md":
        need_numba()
    # The test above has run these, and they read no file that a page could have changed.
    lines = [x for old in RELEASED for *_, body in blocks(old) for x, _ in commands(body)]
    run(page, ocp_cli, 1e-3, {x for x in lines if not re.search(r"\.[a-z]|>", x.split('"')[0])})


def test_the_tutorial_gives_what_its_text_says(ocp_cli, undrawn):
    printed = run(ROOT / "docs" / "tutorial.md", ocp_cli, rel=1e-3)
    assert "warning" not in printed
    truth = {"waist": 64e-6, "background_loss": 0.16}  # of the simulated shots
    fitted = ocp.load("fit/fitted.toml")._statement.values
    assert {name: fitted[name] for name in truth} == pytest.approx(truth, rel=0.05)
    particles = ocp.read("check")
    assert particles.objective == pytest.approx(ocp.read("two").objective, rel=0.05)
    assert particles.final["psd"] == pytest.approx(0.5, rel=0.15)
    assert ocp.read("robust").final["psd"] == pytest.approx(0.6, abs=0.01)
    assert ocp.read("robust").final["atoms"] == pytest.approx(235_000, abs=500)
    ramp = runpy.run_path("evaporation.py")
    assert ramp["DURATION"] == pytest.approx(ocp.read("robust").duration)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", re.sub(r"(?s)```.*?```", "", page.read_text("utf-8")))
    return {re.sub(r"[^\w\- ]", "", x.lower()).replace(" ", "-") for x in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    text = re.sub(r"(?s)```.*?```", "", page.read_text("utf-8"))
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.is_file(), file
        assert not anchor or anchor in anchors(target), (file, anchor)
    listed = f"]({page.relative_to(ROOT).as_posix()}) |" in PAGES[0].read_text("utf-8")
    assert listed or page == PAGES[0]


def test_the_api_reference_is_that_of_the_docstrings():
    api = runpy.run_path(str(ROOT / "docs" / "api.py"))
    assert {*api["ORDER"].split(), "__version__"} == set(ocp.__all__)
    assert (ROOT / "docs" / "api.md").read_text("utf-8") == api["page"](), "run python docs/api.py"
    solution = ocp.read(ROOT / "tests" / "samples" / "result-1.json")
    for name in (x for x in vars(solution) if not x.startswith("_")):
        assert re.search(rf"`{name}\b", ocp.Solution.__doc__), name


def test_the_changelog_begins_with_this_version():
    assert re.search(r"(?m)^## (.*)", PAGES[1].read_text("utf-8"))[1] == ocp.__version__
