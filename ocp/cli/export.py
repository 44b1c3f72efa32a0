"""Turn a result into a ramp for laboratory software, and report the cooling that it loses."""

import argparse
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from ocp.cli.common import say, whole
from ocp.errors import InputError, located, unknown
from ocp.files.atomic import write_files
from ocp.result.solution import read
from ocp.statement.catalog import find_model, is_model_file
from ocp.statement.model import Model

EXAMPLE = "ocp export run/result.json --to labscript --channel coil.toml --out ramp.py"
_CLIENTS = ("csv", "cicero", "labscript", "artiq", "mloop")
_KNOTS, _MAX_KNOTS = 5, 100


def arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("result", type=Path, metavar="RESULT", help="a result.json, or the folder that holds it")
    add("--to", required=True, metavar="CLIENT", help=", ".join(_CLIENTS))
    add("--channel", type=Path, metavar="FILE", help="the output's calibration, range and rate")
    add("--out", required=True, type=Path, metavar="FILE", help="the file to write")
    add("--signal", metavar="NAME", help="without a channel (default: the first control)")
    add(
        "--knots",
        type=whole,
        metavar="N",
        help=f"of the ramp for cicero, or mloop (default: {_KNOTS})",
    )
    add(
        "--tuned",
        nargs=2,
        type=Path,
        metavar=("CONFIG", "PARAMS"),
        help="export the ramp that M-LOOP proposes, from its config and its exp_input.txt",
    )
    add = parser.add_mutually_exclusive_group().add_argument
    add("--run-model", action="store_true", help="run the .py model that the result names")
    add("--model", type=Path, metavar="FILE.py", help="run this file as the result's model")
    add("--no-replay", action="store_true", help="leave the loss unchecked, and run no .py model")


def run(arguments: argparse.Namespace) -> int:
    from ocp.lab.export import Request, export
    from ocp.lab.report import report

    client = _client(arguments)
    content = read(arguments.result)._content
    named = content.facts.problem.get("model")
    sources = [arguments.result, arguments.result / "result.json", arguments.channel]
    _spare(arguments.out, [*sources, *(arguments.tuned or ()), arguments.model])
    _spare(arguments.out, [named] if is_model_file(named) else [])
    request = Request(
        result=arguments.result,
        client=client,
        channel=arguments.channel,
        signal=arguments.signal,
        knots=arguments.knots or (_KNOTS if client == "mloop" else None),
        tuned=arguments.tuned,
        replay=not arguments.no_replay,
    )
    model = _model(named, arguments)
    with np.errstate(all="ignore"):  # overflow and NaN are tested for
        exported = export(content, model, request)
        summary = report(content.facts, exported)
    _spare(arguments.out, exported.ramp.channel.files if exported.ramp else ())
    write_files({arguments.out: exported.text.encode()})
    print(summary)
    for notice in exported.notices:
        say(f"warning ({notice.code}): {notice.message}")
    say(f"wrote {arguments.out}")
    return 0


def _client(arguments: argparse.Namespace) -> str:
    client: str = arguments.to.lower().replace("-", "")
    if client not in _CLIENTS:
        with located("--to"):
            raise unknown("client", arguments.to, _CLIENTS)
    if client in ("labscript", "artiq") and not arguments.channel:
        raise InputError(f"--to {client} plays volts, so it needs a channel. Add --channel FILE.")
    if client == "mloop" and arguments.tuned:
        raise InputError("--tuned makes a ramp to play. Use it with another client than mloop.")
    if arguments.knots is not None and client not in ("mloop", "cicero"):
        raise InputError("--knots: only mloop and cicero take it. Otherwise, solve with a [shape].")
    if arguments.knots is not None and not 2 <= arguments.knots <= _MAX_KNOTS:
        raise InputError(f"--knots: give from 2 to {_MAX_KNOTS}, not {arguments.knots}.")
    return client


def _model(named: object, arguments: argparse.Namespace) -> Model | None:
    """A result may come from anyone, so a file that it names runs only on request."""
    if arguments.model:
        if not is_model_file(arguments.model):
            raise InputError(f"--model {arguments.model}: give a .py file that defines `model`.")
        named = str(arguments.model)
    if named is None or (is_model_file(named) and arguments.no_replay):
        return None
    if is_model_file(named):
        shown = named if str(named).isprintable() else repr(named)
        if not (arguments.run_model or arguments.model):
            raise InputError(
                f"{arguments.result}: the replay would run the Python file {shown}, which this "
                "result names as its model. If you trust that file, add --run-model. To export "
                "without running it, add --no-replay."
            )
        if not arguments.model and not Path(str(named)).is_file():
            raise InputError(f"the model {shown} is not there. Give its new path with --model.")
        say(f"running the model {shown}")
    with located("--model" if arguments.model else f"{arguments.result}: model"):
        return find_model(named)


def _spare(out: Path, sources: Iterable[object]) -> None:
    for source in filter(None, sources):
        same = False
        with suppress(OSError, ValueError):
            same = out.samefile(str(source))
        if same:
            raise InputError(f"--out {out}: this file is an input of the export. Choose another.")
