"""Writes the pins. Run it only with the release that they are named after on the path:

PYTHONPATH=RELEASE:RELEASE/services:tests python -m release.pin
"""

import json
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import msgpack
import numpy as np
import zmq

import rtcorr
from release.modes import MODES, PINS, images
from release.surface import surface
from rtcorr.formats.mrd_stream import write_stream
from rtcorr.simulate.scanner import Scanner
from scans import Scan, correct, probe_file, run, true_map
from service import Service

SPIRAL = Scanner(
    matrix=(24, 24), slices=2, repetitions=2, coils=3, shots=2, readout_s=0.012, thickness_m=0.02,
    centre_m=(0.004, -0.006, -0.01), concomitant_t=1.5, drift_hz=4, noise_scan=True,
)  # fmt: skip
ONE = replace(SPIRAL, slices=1, repetitions=1, noise_scan=False)
ECHOES = replace(ONE, trajectory="cartesian", echo_times_s=(4.92e-3, 7.38e-3), concomitant_t=None)
SCANS = {
    "spiral": SPIRAL,
    "in-out": replace(ONE, trajectory="spiral-in-out", coils=2, echo_times_s=(0.015, 0.04), t2_star_s=0.05),
    "spiral-r2": replace(ONE, coils=5, acceleration=2),
    "echoes": replace(ECHOES, slices=2, coils=2),
    "epi": replace(ONE, trajectory="epi", shots=1, coils=2, repetitions=2),
    "epi-r2": replace(ONE, trajectory="epi", shots=1, coils=5, acceleration=2, partial_fourier=0.75),
    "multiband": replace(ONE, trajectory="epi", shots=1, coils=6, slices=2, multiband=2, helmet=True),
}


def record(folder):
    """Stream an EPI from a Siemens scanner, which the release does not conjugate, and keep all it leaves."""
    vendor = (
        "<acquisitionSystemInformation><systemVendor>SIEMENS</systemVendor></acquisitionSystemInformation>"
    )
    scan = Scan.of(SCANS["epi"]).edit("<experimentalConditions>", vendor + "<experimentalConditions>")
    service = Service(folder / "service", "--fieldmap", PINS / "map.nii.gz", "--track-drift").start()
    links, messages = [], {}
    try:
        for by in ("slice", "volume"):
            links.append(link := zmq.Context.instance().socket(zmq.DEALER))
            link.connect(service.publish)
            link.send(msgpack.packb({"version": 1, "type": "subscribe", "by": by}))
            messages[by] = [link.recv_multipart()]
        with rtcorr.Sender(service.ingest) as sender:
            sender.start(scan.xml)
            sender.send(scan.acquisitions)
        for link, own in zip(links, messages.values(), strict=True):
            while msgpack.unpackb(own[-1][0]).get("state") != "ended":
                own.append(link.recv_multipart())
    finally:
        service.stop()
    (PINS / "messages.msgpack").write_bytes(msgpack.packb(messages))
    shutil.copytree(service.runs[0], PINS / "data" / "runs" / service.runs[0].name)
    shutil.copy(service.data / "fieldmap-owner.json", PINS / "data")
    run("refine", service.runs[0], "-o", PINS / "refined" / "bold.nii", "--levels", 4, "--every-stage")
    next((PINS / "refined").glob("*.html")).unlink()
    return correct(service.runs[0], "--complex")


if __name__ == "__main__":
    shutil.rmtree(PINS, ignore_errors=True)
    PINS.mkdir()
    (PINS / "surface.json").write_text(json.dumps(surface()).replace('], "', '],\n"') + "\n")
    for name, scanner in SCANS.items():
        write_stream(PINS / f"{name}.mrd", scanner.xml, scanner.blocks())
    true_map(SPIRAL, PINS)
    probe_file(PINS, SPIRAL, phase_rad=np.float32)
    pinned = {name: image for mode in MODES for name, image in images(mode).items()}
    with tempfile.TemporaryDirectory() as folder:
        pinned["recording"] = record(Path(folder))
    np.savez_compressed(PINS / "images.npz", **pinned)
