"""Print a scenario, ready to redirect and edit, or a model's parameters and quantities."""

import argparse
import io
import sys

from ocp.cli.common import print_table
from ocp.errors import unknown
from ocp.files.text import read_text
from ocp.statement import catalog
from ocp.statement.declarations import Parameter
from ocp.statement.model import Model

EXAMPLE = "ocp show two_body > mine.toml"


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="a scenario, a model or a bundled table")


def run(arguments: argparse.Namespace) -> int:
    name, models = arguments.name, catalog.bundled_models()
    if name in models or catalog.is_model_file(name):
        _show_model(catalog.find_model(name))
    elif name in (tables := catalog.bundled_tables()):
        print(read_text(tables[name]), end="")
    elif name.isidentifier() and name not in (scenarios := catalog.bundled_scenarios()):
        raise unknown("scenario or model", name, [*scenarios, *models, *tables])
    else:
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")  # TOML is UTF-8, whatever the code page
        print(read_text(catalog.find_scenario(name)), end="")
    return 0


def _show_model(model: Model) -> None:
    print(": ".join(filter(None, (model.name, model.description))), end="\n\n")
    rows = [(name, p.unit, _default(p), p.help) for name, p in model._parameters.items()]
    print_table(("parameter", "unit", "default", "meaning"), rows)
    print()
    quantities = [(name, q.unit, q.role) for name, q in model._quantities.items()]
    print_table(("quantity", "unit", "role"), quantities)


def _default(parameter: Parameter) -> str:
    if parameter.default is not None:
        return f"{parameter.default:g}"
    if parameter.isotope:
        return f"required, or {parameter.isotope}"
    return "optional" if parameter.optional else "required"
