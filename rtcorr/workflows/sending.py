"""Sending a scan to the service. It imports no correction, so that raw data are on their way at once."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.raw import Scan
from rtcorr.runtime.errors import printable
from rtcorr.stream.pacing import paced
from rtcorr.stream.sender import Sender


@dataclass(frozen=True, slots=True)
class Sending:
    """`connect` returns a new sender."""

    connect: Callable[[], Sender]
    warn: Callable[[str], None]
    speed: float = math.inf
    """A multiple of the scanner's pace."""
    show: Callable[[float], None] = lambda fraction: None

    def scan(self, scan: Scan) -> str:
        """Send a scan as one run, and return a line on it once it is acknowledged."""
        protocol, count = parse_header(scan.xml), 0
        with self.connect() as sender:
            run, start_s = sender.start(scan.xml), time.monotonic()
            for due_s, readouts in paced(scan.blocks(), protocol):
                sender.wait(start_s + due_s / self.speed - time.monotonic())
                sender.send(readouts)
                count += sum(readout.step == 0 for readout in readouts) if protocol.images else len(readouts)
                self.show(scan.progress)
        what = "slices" if protocol.images else "readouts"
        return f"Sent {count} {what}, all acknowledged, as run {printable(run)}"
