"""``rtcorr demo``."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from rtcorr.runtime.errors import StreamError, printable

_ANY_PORT = "127.0.0.1:0"
_START_S = 300


def demo(
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write.")] = Path(
        "rtcorr-demo"
    ),
    volumes: Annotated[int, typer.Option(min=1, max=1000, help="The length of the run.")] = 10,
) -> None:
    """Stream a simulated spiral scan through the live service, and draw it before and after correction."""
    import numpy as np

    from rtcorr.cli.report import draw
    from rtcorr.cli.simulate import write_scan
    from rtcorr.formats.mrd_header import parse_header
    from rtcorr.formats.raw import open_raw
    from rtcorr.pipeline.inputs import load_setup
    from rtcorr.pipeline.offline import correct_frames, first_frames
    from rtcorr.scan.quality import image_error
    from rtcorr.scan.volumes import VolumeBuilder
    from rtcorr.simulate.scanner import Scanner
    from rtcorr.stream.subscriber import Subscriber

    print("Simulating a head: 64² single-shot spiral, 4 slices, 8 coils.", flush=True)
    scanner = Scanner(repetitions=volumes, repetition_time_s=0.5, thickness_m=0.006)
    write_scan(output, scanner, mapping_scan=False)
    print("Starting the service. Its first start compiles kernels, which takes up to a minute.", flush=True)
    log = output / "service.log"
    ports = [text for flag in ("--ingest", "--publish", "--mrd", "--http") for text in (flag, _ANY_PORT)]
    with _process(
        log, "serve", *ports, "--data", output / "data", "--fieldmap", output / "fieldmap.nii.gz"
    ) as service:
        addresses = _await_ready(service, log)
        with (
            Subscriber(addresses["publish"], by="volume", timeout_s=30) as subscriber,
            _process(output / "sender.log", "send", output / "raw.h5", "--to", addresses["ingest"]) as sender,
        ):
            for image in subscriber.next_run():
                late_ms = 1e3 * (time.time() - image.received_s)
                print(
                    f"Volume {image.repetition}: {image.method}, {late_ms:.1f} ms after its last readout",
                    flush=True,
                )
            sender.wait(30)

    scan, builder = open_raw(output / "raw.h5"), VolumeBuilder(scanner.slices, print)
    plain = correct_frames(first_frames(scan), parse_header(scan.xml), load_setup({}, scan, print), print)[0]
    before, after = (
        np.abs(next(volume for one in plain for volume in builder.add(one)).data),
        np.abs(image.data),
    )
    errors = (image_error(values, scanner.truth(), scanner.mask()) for values in (before, after))
    print("Error against the truth: {:.1%} before correction, {:.1%} after.".format(*errors))
    draw(output / "before-after.png", before, after, scanner.fieldmap_hz(), image.affine)
    print(
        printable(
            f"Open {output / 'before-after.png'}. The run is recorded in {output / 'data/runs' / image.run}."
        )
    )


@contextmanager
def _process(log: Path, *arguments: object) -> Iterator[subprocess.Popen[bytes]]:
    command = [sys.executable, "-m", "rtcorr", *map(str, arguments)]
    with log.open("wb") as file, subprocess.Popen(command, stdout=file, stderr=file) as process:
        try:
            yield process
        finally:
            process.terminate()


def _await_ready(service: subprocess.Popen[bytes], log: Path) -> dict[str, Any]:
    """Return the log's entry that says that the service is ready, with its addresses."""
    deadline_s = time.monotonic() + _START_S
    while service.poll() is None and time.monotonic() < deadline_s:
        for line in log.read_text().splitlines(keepends=True):
            if '"event": "ready"' in line and line.endswith("\n"):
                return dict(json.loads(line))
        time.sleep(0.1)
    raise StreamError(f"the service did not start; see {log}")
