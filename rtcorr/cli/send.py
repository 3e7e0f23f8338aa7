"""``rtcorr send``."""

import math
import signal
import sys
from functools import partial
from typing import Annotated

import typer

from rtcorr.cli.common import INGEST, Key, Raw, SequenceFlag, progress, tell_error, warn
from rtcorr.runtime.errors import InputError, printable


def send(
    raw: Raw,
    to: Annotated[str, typer.Option(help="The service's --ingest.")] = INGEST,
    follow: Annotated[
        bool,
        typer.Option("--follow", help="RAW is a scanner's export folder: send each new series as it comes."),
    ] = False,
    rate: Annotated[str, typer.Option(help="A multiple of the scanner's pace, or max.")] = "1",
    retry: Annotated[float, typer.Option(min=0.1, help="Seconds for which the service may be silent.")] = 60,
    sequence: SequenceFlag = None,
    key: Key = None,
) -> None:
    """Replay a scan to the live service. It exits with 0 only when all of it is acknowledged."""
    from rtcorr.formats.images.reading import holds_images, read_series
    from rtcorr.runtime.memory import keep_freed_memory
    from rtcorr.stream.sender import Sender
    from rtcorr.workflows.sending import Sending
    from rtcorr.workflows.sequences import open_sequenced

    try:
        speed = math.inf if rate.lower() == "max" else float(rate)
    except ValueError:
        speed = math.nan
    if not speed > 0:
        raise InputError(f"--rate is '{printable(rate, 40)}', but must be a positive number, or max")
    connect, tell = partial(Sender, to, key=key, retry_s=retry, warn=warn), partial(print, flush=True)
    if follow:
        from rtcorr.workflows.following import Follower

        follower = Follower(raw, Sending(connect, warn), tell, tell_error)
        keep_freed_memory()
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
        tell("Following the folder. What it holds already is left alone.")
        follower.run()
    with progress("Sending") as show:
        sending = Sending(connect, warn, speed, show)
        if holds_images(raw):
            from rtcorr.workflows.sending_series import send_series

            lines = list(send_series(sending, found := read_series(raw, warn), any_kind=len(found) == 1))
        else:
            lines = [sending.scan(open_sequenced(raw, {"sequence": sequence}, warn, required=False))]
    if not lines:
        raise InputError(
            "the folder holds no EPI, time series or field map; give one series to send it anyway"
        )
    tell("\n".join(lines))
