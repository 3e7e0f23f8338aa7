"""The ``rtcorr`` command. Its modules import what is slow only when they run."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Collection
from importlib import import_module
from importlib.metadata import entry_points
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import rtcorr
from rtcorr.cli.common import MAIN, TOPICS, WITH_FLAGS, tell_error
from rtcorr.runtime import imports
from rtcorr.runtime.errors import EXPECTED, explain

_COMMANDS = (
    "demo",
    "correct",
    "fieldmap",
    "check",
    "send",
    "watch",
    "runs",
    "export",
    "bids",
    "prune",
    "keys",
    "simulate",
)
_CORRECTING = ("demo", "correct", "fieldmap", "check", "bids", "serve")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"rtcorr {rtcorr.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Real-time field correction for spiral and EPI fMRI. For research, not for diagnosis."""


class _ByTopic(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        topics = TOPICS.get(self.name or "", {})
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], MAIN: []}
        others = "More options" if topics else "Options"
        for parameter in self.get_params(ctx):
            usual = "Arguments" if parameter.param_type_name == "argument" else others
            if record := parameter.get_help_record(ctx):
                sections.setdefault(topics.get(parameter.name or "", usual), []).append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def build(asked: Collection[str] | None = None) -> typer.Typer:
    """Return the command line, with the commands that services add through entry points.

    Commands that are not among the words `asked` are only listed.
    """
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_root)
    commands = {name: getattr(import_module(f"rtcorr.cli.{name}"), name) for name in _COMMANDS}
    commands |= {entry.name: entry.load() for entry in entry_points(group="rtcorr.commands")}
    for name, command in commands.items():
        if asked is None or name in asked:
            app.command(name, cls=_ByTopic)(WITH_FLAGS[command]() if command in WITH_FLAGS else command)
        else:
            app.command(name, help=command.__doc__)(lambda: None)
    return app


def main() -> None:
    """Run a command. What the user can put right is told in one line."""
    # rtcorr shares out its own work; BLAS's threads would only spin beside it.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # Unwinding removes unfinished files.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    atexit.register(gc.freeze)  # Spares the last collections a walk over every loaded module.
    status = 1
    try:
        words = sys.argv[1:] or ["--help"]
        with imports.quickly():
            app = build(words)
            if words[0] in _CORRECTING and "--help" not in words:
                imports.load_scipy()
                import_module("rtcorr.workflows.inputs")
        sys.exit(app(words, prog_name="rtcorr", standalone_mode=False))
    except typer.TyperException as error:
        problem, status = f"{error.format_message()} (see --help)", 2
    except typer.Abort:
        sys.exit(130)
    except EXPECTED as error:
        problem = explain(error)
    tell_error(problem)
    sys.exit(status)
