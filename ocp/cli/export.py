"""Turn a result into a ramp for laboratory software."""

import argparse

EXAMPLE = "ocp export run/result.json --to labscript --channel coil.toml --out ramp.py"


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT")
