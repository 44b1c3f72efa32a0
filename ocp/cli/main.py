"""The `ocp` command: parsing, dispatch, and exit codes."""

import argparse
import importlib
import io
import json
import os
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import NoReturn

from ocp.cli.common import BAD_INPUT, INTERRUPTED, NO_ANSWER, say
from ocp.errors import InputError, SolveError, unknown
from ocp.version import VERSION

_COMMANDS = {"list": "listing"} | {
    name: name
    for name in ("show", "solve", "compare", "benchmark", "simulate", "fit", "sweep", "export")
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _module(command: str) -> ModuleType:
    return importlib.import_module(f"ocp.cli.{_COMMANDS[command]}")


def _parser(chosen: str) -> argparse.ArgumentParser:
    raw = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        prog="ocp",
        description="Verified optimal cooling schedules for ultracold gases.",
        epilog="example:\n  ocp solve two_body --out run\n\n"
        "exit codes: 0 done, 2 bad input, 3 no trustworthy answer, 130 interrupted",
        formatter_class=raw,
    )
    parser.add_argument("--version", action="version", version=f"feshbach-ocp {VERSION}")
    commands = parser.add_subparsers(metavar="COMMAND", dest="command", required=True)
    for name in [chosen] if chosen in _COMMANDS else _COMMANDS:  # import no more than is used
        module = _module(name)
        summary = str(module.__doc__).splitlines()[0]
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=f"example:\n  {module.EXAMPLE}",
            formatter_class=raw,
            allow_abbrev=False,  # or a later flag could break a script that abbreviates
        )
        module.arguments(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # the console may not speak UTF-8
            stream.reconfigure(errors="backslashreplace")
    try:
        if words and not words[0].startswith("-") and words[0] not in _COMMANDS:
            raise unknown("command", words[0], _COMMANDS)
        arguments = _parser(words[0] if words else "").parse_args(words or ["--help"])
        code: int = _module(arguments.command).run(arguments)
        sys.stdout.flush()
        return code
    except InputError as error:
        say(f"error: {error}")
        return BAD_INPUT
    except SolveError as error:
        say(f"no trustworthy answer ({error.reason}): {error.message}")
        if "--json" in words:
            print(json.dumps({"status": error.reason, "message": error.message}))
        return NO_ANSWER
    except KeyboardInterrupt:
        say("interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
