"""What the commands share: arguments, flags made from option models, and messages."""

import functools
import inspect
import sys
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from rtcorr.pipeline.config import Given, read_config
from rtcorr.runtime.errors import printable
from rtcorr.runtime.options import Options

Command = Callable[..., None]

INGEST, PUBLISH = "tcp://127.0.0.1:9010", "tcp://127.0.0.1:9011"

MAIN = "Main options"
TOPICS: dict[str, dict[str, str]] = {}
"""By command, the heading in ``--help`` of each parameter that has one."""
WITH_FLAGS: dict[Command, Callable[[], Command]] = {}
"""What gives a command its flags. That loads NumPy, so it is left until the command is asked for."""

Raw = Annotated[
    Path,
    typer.Argument(
        metavar="RAW",
        help="An MRD file, a Siemens .dat, a run's folder, a NIfTI, or a folder of DICOM or PAR/REC.",
    ),
]
SequenceFlag = Annotated[
    Path | None, typer.Option(help="The Pulseq .seq that was played. By default, one with RAW's name.")
]
Output = Annotated[Path, typer.Option("--output", "-o", help="The NIfTI file to write.")]
OutputFolder = Annotated[Path, typer.Option("--output", "-o", help="The folder to write.")]
Key = Annotated[Path | None, typer.Option(help="A client's file from `rtcorr keys`.")]
KeepPhase = Annotated[bool, typer.Option("--complex", help="Write complex64, not the magnitude.")]
KeepIncomplete = Annotated[
    bool, typer.Option("--keep-incomplete", help="Write a run even if frames are incomplete or missing.")
]


def warn(text: str) -> None:
    """Print a warning."""
    print(f"rtcorr: warning: {printable(text)}", file=sys.stderr, flush=True)


def tell_error(text: str) -> None:
    """Print an error. It is one write, so that threads do not mix lines."""
    sys.stderr.write(f"rtcorr: error: {printable(text, 1000)}\n")


@contextmanager
def held_warnings() -> Iterator[Callable[[str], None]]:
    """Yield a `warn` for work that may fail, whose error then stands alone. A terminal is told at once."""
    held: dict[str, None] = {}

    def hold(text: str) -> None:
        if text not in held and sys.stderr.isatty():
            warn(text)
        held[text] = None

    yield hold
    if not sys.stderr.isatty():
        for text in held:
            warn(text)


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the fraction done, and shows it on a terminal."""
    if not sys.stderr.isatty():
        yield lambda fraction: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=1)
        yield lambda fraction: bar.update(task, completed=fraction)


def with_options(
    *, main: Collection[str] = (), offers: Callable[[str], bool] = bool, **models: type[Options]
) -> Callable[[Command], Command]:
    """Give a command ``--config`` and a flag for each field of the models.

    The command's parameter of each model's name gets what the user set, flags over config, from the
    config's table of that name. A parameter named ``settings`` gets the `Settings`, from the config's top.
    ``--help`` shows the `main` flags first, and then each class of options under its topic.
    """

    def decorate(command: Command) -> Command:
        WITH_FLAGS[command] = functools.partial(with_flags, command)
        return command

    def with_flags(command: Command) -> Command:
        if "settings" in inspect.signature(command).parameters:
            from rtcorr.pipeline.settings import Settings

            models["settings"] = Settings
        flags = {name: info for model in models.values() for name, info in model.model_fields.items()}
        flags = {name: info for name, info in flags.items() if offers(name)}
        kinds = [kind for one in models.values() for kind in one.__mro__[::-1] if issubclass(kind, Options)]
        topics = {name: next(kind.TOPIC for kind in kinds if name in kind.model_fields) for name in flags}
        parameters = [p for p in inspect.signature(command).parameters.values() if p.name not in models]
        about_config = "A TOML file of options; flags win over it."
        parameters.append(_flag("config", Path, "--config", about_config, "FILE"))
        for name, info in flags.items():
            flag, text = "--" + name.replace("_", "-"), str(info.description)
            if info.annotation in (bool, bool | None):
                parameters.append(_flag(name, bool, f"{flag}/--no-{flag[2:]}", text, None))
            else:
                default = "" if info.default is None else f"  [default: {info.default}]"
                parameters.append(_flag(name, str, flag, text + default, "VALUE"))

        @functools.wraps(command)
        def run(config: Path | None, **values: Any) -> None:
            given = {name: value for name in flags if (value := values.pop(name)) is not None}
            for table, model in models.items():
                read = read_config(config, model, None if table == "settings" else table) if config else {}
                own_flags = {name: value for name, value in given.items() if name in model.model_fields}
                values[table] = Given(read | own_flags, read.keys() - own_flags.keys())
            command(**values)

        TOPICS[command.__name__] = topics | dict.fromkeys(main, MAIN)
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def _flag(name: str, kind: Any, flag: str, text: str, metavar: str | None) -> inspect.Parameter:
    annotation = Annotated[kind | None, typer.Option(flag, help=text, metavar=metavar, show_default=False)]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
