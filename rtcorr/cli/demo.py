"""``rtcorr demo``."""

import json
import subprocess
import sys
import threading
import time
import webbrowser
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rtcorr.cli.common import OutputFolder
from rtcorr.runtime.errors import StreamError, printable

if TYPE_CHECKING:
    from rtcorr.scan.image import Image
    from rtcorr.simulate.scanner import Scanner

_ANY_PORT = "127.0.0.1:0"
_START_S = 300
# Shifts in mm and turns in radians, with the volumes for which each is held. The last one stays.
_POSES = (
    ((0, 0, 0, 0, 0, 0), 72),
    ((0.1, 0.2, 0.2, 0.005, 0, -0.002), 16),
    ((0.2, 0.1, 0.1, 0.002, 0.001, -0.004), 1),
)


def demo(
    output: OutputFolder = Path("rtcorr-demo"),
    volumes: Annotated[
        int, typer.Option(min=1, max=1000, help="The length of the run, at two a second.")
    ] = 120,
    http: Annotated[
        str, typer.Option(help="Where the dashboard is. By default, on any free port.")
    ] = _ANY_PORT,
    headless: Annotated[
        bool,
        typer.Option("--headless", help="Open no browser, and exit at the run's end, as without a terminal."),
    ] = False,
) -> None:
    """Stream a simulated spiral scan through the live service, and show it on the dashboard."""
    from rtcorr.stream.endpoints import open_endpoint
    from rtcorr.stream.subscriber import Subscriber
    from rtcorr.workflows.simulation import write_scan, write_true_map

    open_endpoint("--http", http, insecure=False)
    interactive = not headless and sys.stdin.isatty() and sys.stdout.isatty()
    scanner = _scanner(volumes)
    output.mkdir(parents=True, exist_ok=True)
    fieldmap = write_true_map(output, scanner)
    print("Starting the service. Its first start compiles kernels, which takes up to a minute.", flush=True)
    ports = [text for flag in ("--ingest", "--publish", "--mrd", "--http") for text in (flag, _ANY_PORT)]
    serving = ("--track-drift", *ports, "--data", output / "data", "--fieldmap", fieldmap)
    with ExitStack() as stack:
        service = stack.enter_context(_Child(output / "service.log", "serve", *serving))
        print("Simulating a restless head with a task: 64² spiral, 6 slices, 8 coils.", flush=True)
        write_scan(output, scanner, mapping_scan=False)
        addresses = json.loads(service.line('"event": "listening"'))
        # A run shorter than one block has no event to show.
        task = ("--events", output / "events.tsv") * (volumes * scanner.repetition_time_s > scanner.block_s)
        watching = ("--from", addresses["publish"], "--http", http, *task)
        monitor = stack.enter_context(_Child(output / "monitor.log", "monitor", *watching))
        print(said := monitor.line("The dashboard is at"), flush=True)
        if interactive:
            webbrowser.open(said.split()[-1])
        service.line('"event": "ready"')
        first: Image | None = None
        with (
            Subscriber(addresses["publish"], by="volume", timeout_s=30) as subscriber,
            _Child(output / "sender.log", "send", output / "raw.h5", "--to", addresses["ingest"]) as sender,
        ):
            threading.Thread(target=service.fail_with, args=(sender,), daemon=True).start()
            for image in subscriber.next_run():
                late_ms = 1e3 * (time.time() - image.received_s)
                if image.repetition < 3 or image.repetition % 20 == 0:
                    when = f"{late_ms:.1f} ms after its last readout"
                    print(f"Volume {image.repetition}: {image.method}, {when}", flush=True)
                first = first or image
            sender.wait(30)
        assert first
        _compare(output, scanner, first)
        print(printable(f"The run is recorded in {output / 'data/runs' / first.run}."), flush=True)
        if interactive:
            print("The dashboard stays open. Press Ctrl-C to stop.", flush=True)
            with suppress(KeyboardInterrupt):
                monitor.wait()


def _scanner(volumes: int) -> "Scanner":
    """Return a poorly shimmed head that moves now and then. Holding each pose keeps the simulation short."""
    from rtcorr.simulate.subject_scanner import SubjectScanner

    return SubjectScanner(
        slices=6, repetitions=volumes, centre_m=(0, 0, 0.012), repetition_time_s=0.5, flip_deg=20, block_s=8,
        drift_hz=0.03 * volumes, shim_error_hz=60, bold_per_s=2,
        poses=tuple(pose for pose, held in _POSES for _ in range(held)),
    )  # fmt: skip


def _compare(output: Path, scanner: "Scanner", image: "Image") -> None:
    """Tell and draw how the first volume differs from an uncorrected one."""
    import numpy as np

    from rtcorr.analysis.quality import image_error
    from rtcorr.formats.raw import open_raw
    from rtcorr.workflows.inputs import load_setup
    from rtcorr.workflows.report import draw, uncorrected

    scan = open_raw(output / "raw.h5")
    before, after = uncorrected(scan, load_setup({}, scan, print)), np.abs(image.data)
    errors = (image_error(values, scanner.truth(), scanner.mask()) for values in (before, after))
    print("Error against the truth: {:.1%} before correction, {:.1%} after.".format(*errors))
    draw(output / "before-after.png", before, after, scanner.fieldmap_hz(), image.affine)
    print(printable(f"Open {output / 'before-after.png'} to see both."), flush=True)


class _Child(subprocess.Popen[bytes]):
    """A command that logs to a file, and is stopped at the end of its block."""

    def __init__(self, log: Path, *arguments: object) -> None:
        self._log = log
        with log.open("wb") as file:
            super().__init__([sys.executable, "-m", "rtcorr", *map(str, arguments)], stdout=file, stderr=file)

    def __exit__(self, *error: object) -> None:
        self.terminate()
        with suppress(subprocess.TimeoutExpired):
            self.wait(30)
        self.kill()
        self.wait()

    def fail_with(self, other: "_Child") -> None:
        """End if `other` fails, so that nobody waits for what it was to send."""
        if other.wait():
            self.terminate()

    def line(self, text: str) -> str:
        """Return the log's first line with `text`, once there is one."""
        deadline_s = time.monotonic() + _START_S
        while (alive := self.poll() is None) and time.monotonic() < deadline_s:
            for line in self._log.read_text().splitlines(keepends=True):
                if text in line and line.endswith("\n"):
                    return line.strip()
            time.sleep(0.05)
        last = "" if alive else self._log.read_text().strip().rpartition("\n")[2]
        cause = last.removeprefix("rtcorr: error: ") or "a part of the demo did not start"
        raise StreamError(f"{cause} (see {self._log})")
