"""``rtcorr keys``."""

from pathlib import Path
from typing import Annotated

import typer

from rtcorr.runtime.errors import printable


def keys(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder for the service's --keys.")],
    client: Annotated[list[str] | None, typer.Option(help="A client to admit; may be repeated.")] = None,
) -> None:
    """Make the service's CURVE key, and a key for each new client."""
    from rtcorr.stream.keys import make_keys

    for path in make_keys(folder, client or ["client"]):
        print(printable(f"Move {path} to that client, and give it there with --key."))
    advice = f"Start the service with --keys {folder}. To shut a client out, delete its file in allowed/."
    print(printable(advice))
