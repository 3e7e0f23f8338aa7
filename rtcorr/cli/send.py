"""``rtcorr send``."""

import math
import time
from typing import Annotated

import typer

from rtcorr.cli.common import INGEST, Key, Raw, progress, warn
from rtcorr.runtime.errors import InputError, printable


def send(
    raw: Raw,
    to: Annotated[str, typer.Option(help="The service's --ingest.")] = INGEST,
    rate: Annotated[str, typer.Option(help="A multiple of the scanner's pace, or max.")] = "1",
    retry: Annotated[float, typer.Option(min=0.1, help="Seconds for which the service may be silent.")] = 60,
    key: Key = None,
) -> None:
    """Replay a scan to the live service. It exits with 0 only when all of it is acknowledged."""
    from rtcorr.formats.mrd_header import parse_header
    from rtcorr.formats.raw import open_raw
    from rtcorr.stream.pacing import paced
    from rtcorr.stream.sender import Sender

    try:
        speed = math.inf if rate.lower() == "max" else float(rate)
    except ValueError:
        speed = math.nan
    if not speed > 0:
        raise InputError(f"--rate is '{printable(rate, 40)}', but must be a positive number, or max")
    scan, count = open_raw(raw), 0
    protocol = parse_header(scan.xml)
    with Sender(to, key=key, retry_s=retry, warn=warn) as sender, progress("Sending") as show:
        run, start_s = sender.start(scan.xml), time.monotonic()
        for due_s, readouts in paced(scan.blocks(), protocol):
            sender.wait(start_s + due_s / speed - time.monotonic())
            sender.send(readouts)
            count += len(readouts)
            show(scan.progress)
    print(f"Sent {count} readouts, all acknowledged, as run {printable(run)}")
