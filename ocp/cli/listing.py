"""List the bundled scenarios, models and tables."""

import argparse

from ocp.cli.common import print_table
from ocp.files.text import read_text, read_toml
from ocp.statement.catalog import bundled_models, bundled_scenarios, bundled_tables, find_model

EXAMPLE = "ocp list"


def arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(arguments: argparse.Namespace) -> int:
    scenarios = {name: read_toml(path) for name, path in bundled_scenarios().items()}
    rows = [(name, data["model"], data["description"]) for name, data in scenarios.items()]
    print_table(("scenario", "model", "description"), rows)
    print()
    models = [(name, find_model(name).description) for name in bundled_models()]
    print_table(("model", "description"), models)
    print()
    titles = [(name, read_text(path).partition("\n")[0]) for name, path in bundled_tables().items()]
    print_table(("table", "description"), [(name, title.lstrip("# ")) for name, title in titles])
    return 0
