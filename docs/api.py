"""Write api.md from the docstrings, so that it reads as a plain file too: `python docs/api.py`."""

import inspect
import textwrap
from functools import cached_property
from pathlib import Path

import ocp

ORDER = "load Problem solve simulate sweep Solution read fit Fit Model InputError SolveError"
HEAD = """# API reference

These names and `ocp.__version__` are the whole Python interface. Everything in a subpackage is
private. [Scenarios](reference.md#a-scenario) describes each key of a problem. This page is made
from the docstrings by `python docs/api.py`.
"""


def call(name, function):
    """The signature as a caller writes it: without `self` and without types."""
    given = inspect.signature(function).parameters.values()
    plain = [x.replace(annotation=x.empty) for x in given if x.name != "self"]
    text = name + str(inspect.Signature(plain)).replace("'", '"')
    return "\n".join(["```text", *textwrap.wrap(text, 90, subsequent_indent="    "), "```"])


def section(name):
    item = getattr(ocp, name)
    yield f"## {name}"
    if inspect.isfunction(item) or item in (ocp.Problem, ocp.Model):
        yield call(f"ocp.{name}", item)
    yield inspect.cleandoc(item.__doc__)
    for key, member in vars(item).items():
        method = inspect.isfunction(member)
        if not key.startswith("_") and (method or isinstance(member, property | cached_property)):
            yield f"### {name}.{key}"
            if method:
                yield call(f"{name.lower()}.{key}", member)
            yield inspect.cleandoc(member.__doc__)


def page():
    return "\n".join([HEAD, *(f"{part}\n" for name in ORDER.split() for part in section(name))])


if __name__ == "__main__":
    Path(__file__).with_suffix(".md").write_text(page(), "utf-8", newline="\n")
