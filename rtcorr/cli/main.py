"""The ``rtcorr`` command. Its modules import what is slow only when they run."""

import os
import signal
import sys
from importlib import import_module
from importlib.metadata import entry_points
from typing import Annotated

import typer

import rtcorr
from rtcorr.runtime.errors import EXPECTED, explain, printable

_COMMANDS = ("demo", "correct", "fieldmap", "check", "send", "watch", "runs", "export", "keys", "simulate")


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


def build() -> typer.Typer:
    """Return the command line, with the commands that services add through entry points."""
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback()(_root)
    for name in _COMMANDS:
        app.command(name)(getattr(import_module(f"rtcorr.cli.{name}"), name))
    for entry in entry_points(group="rtcorr.commands"):
        app.command(entry.name)(entry.load())
    return app


def main() -> None:
    """Run a command. What the user can put right is told in one line."""
    # rtcorr shares out its own work; BLAS's threads would only spin beside it.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # Unwinding removes unfinished files.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    status = 1
    try:
        sys.exit(build()(sys.argv[1:] or ["--help"], prog_name="rtcorr", standalone_mode=False))
    except typer.TyperException as error:
        problem, status = f"{error.format_message()} (see --help)", 2
    except typer.Abort:
        sys.exit(130)
    except EXPECTED as error:
        problem = explain(error)
    print(f"rtcorr: error: {printable(problem, 1000)}", file=sys.stderr)
    sys.exit(status)
