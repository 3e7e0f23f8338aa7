"""Multiband streams through the service at the scanner's pace, with the journal on.

The scan is in Siemens' form: a noise measurement, then single-band scans with no flag, and the first volume
with no pause. Lines are
sent as they would be read, a few at a time. Latency runs from a frame's last line to the last of its slices
in a subscriber's process. Five minutes record about 20 GB. With --moving the service runs with --realign and
--track-field, and the time from a volume's last line to the realigned volume is given too. The map then has
a magnitude and lies 2.4 mm from the head, so it is registered and every plan is built again.
"""

import measure  # isort: skip

import argparse
import multiprocessing
import pickle
import struct
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from nibabel.affines import from_matvec

import rtcorr
from rtcorr.analysis.quality import image_error
from rtcorr.formats.nifti import write_volume
from rtcorr.scan.readout import Batch
from rtcorr.simulate.siemens import SiemensScanner

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from service import Service, scrape

SHARED = {"coils": 32, "helmet": True, "noise_scan": True, "centre_m": (0, 0, 0.015), "field_scale": 0.6}
PROTOCOLS = {
    "90² × 60, multiband 6, TR 0.8 s": SiemensScanner(
        "epi", (90, 90), 60, 1, fov_m=(0.216, 0.216), thickness_m=0.0024, repetition_time_s=0.8,
        echo_spacing_us=510, multiband=6, **SHARED,
    ),
    "104 × 90 × 72, multiband 8, TR 0.72 s": SiemensScanner(
        "epi", (104, 90), 72, 1, fov_m=(0.208, 0.18), thickness_m=0.002, repetition_time_s=0.72,
        echo_spacing_us=580, echo_times_s=(0.033,), multiband=8, **SHARED,
    ),
}  # fmt: skip
PIECES = 4
MOVED_MM = (1, -2, 1)


def simulated(scanner):
    """Return the noise measurement's header, and its block and the scan's. They take minutes, so are kept."""
    path = measure.RESULTS / f"multiband-{scanner.multiband}-{scanner.sequence}.pickle"
    if path.exists() and (stored := pickle.loads(path.read_bytes()))[0] == repr(scanner):
        return stored[1], [batch.unpack() for batch in stored[2]]
    xml, noise = scanner.noise_measurement()
    path.write_bytes(pickle.dumps((repr(scanner), xml, list(map(Batch.pack, [*noise, *scanner.blocks()])))))
    return simulated(scanner)


def repeated(block, repetition):
    for readout in block:
        struct.pack_into("<H", head := bytearray(readout.head), 254, repetition)
        yield readout._replace(head=head, repetition=repetition)


def subscribe(address, by, pipe):
    with rtcorr.Subscriber(address, by=by, timeout_s=120) as subscriber:
        pipe.send(None)
        times, first = [], {}
        for image in subscriber.next_run():
            times.append(time.time())
            first.setdefault(image.slice, (image.affine[2, 3], image.data))
        pipe.send(
            (times, np.stack([data for _, data in sorted(first.values(), key=lambda pair: pair[0])], -1))
        )


def consume(service, by):
    """Start a subscriber's process, and return what waits for its times of arrival and its first volume."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("spawn").Process(
        target=subscribe, args=(service.publish, by, theirs)
    )
    process.start()
    ours.recv()

    def result():
        received = ours.recv()
        process.join()
        return received

    return result


def stream(service, scanner, blocks, volumes, moving):
    groups = scanner.slices // scanner.multiband
    step_s, sent = scanner.repetition_time_s / groups, []
    slices, realigned = consume(service, "slice"), consume(service, "volume") if moving else None
    with rtcorr.Sender(service.ingest) as sender:
        sender.start(scanner.xml)
        start, opening = time.time(), len(blocks) - groups
        for index in range(opening + volumes * groups):
            volume, group = divmod(index - opening, groups)
            block = blocks[index] if volume < 0 else list(repeated(blocks[opening + group], volume))
            for piece in range(PIECES):
                due = start + (index + (piece + 1) / PIECES) * step_s
                sender.wait(due - time.time())
                sender.send(block[piece * len(block) // PIECES : (piece + 1) * len(block) // PIECES])
            sent += [due] * (volume >= 0)
    came, first = slices()
    volumes_late_s = np.subtract(realigned()[0], sent[groups - 1 :: groups]) if moving else None
    return np.reshape(came, (len(sent), -1))[:, -1] - sent, volumes_late_s, first


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--only", type=int, choices=(6, 8))
    parser.add_argument("--sequence", choices=("product", "cmrr"), default="product")
    parser.add_argument("--moving", action="store_true", help="run with --realign --track-field")
    arguments = parser.parse_args()
    measure.RESULTS.mkdir(exist_ok=True)
    for name, scanner in PROTOCOLS.items():
        if arguments.only not in (None, scanner.multiband):
            continue
        scanner = replace(scanner, sequence=arguments.sequence)
        (noise_xml, (noise, *blocks)), period_s = simulated(scanner), scanner.repetition_time_s
        with tempfile.TemporaryDirectory(dir=measure.RESULTS) as folder:
            fieldmap, affine = Path(folder) / "map.nii", scanner.affine
            if arguments.moving:
                affine = from_matvec(np.eye(3), MOVED_MM) @ affine
                write_volume(Path(folder) / "map_magnitude.nii", scanner.truth(), affine)
            write_volume(fieldmap, scanner.fieldmap_hz(), affine)
            options = ("--fieldmap", fieldmap, "--multiband", scanner.multiband)
            options += ("--realign", "--track-field") if arguments.moving else ("--track-drift",)
            service = Service(Path(folder) / "service", *options).start()
            try:
                with rtcorr.Sender(service.ingest) as sender:
                    sender.start(noise_xml)
                    sender.send(noise)
                process, start = psutil.Process(service.process.pid), time.time()
                before = sum(process.cpu_times()[:2])
                volumes = round(arguments.seconds / period_s)
                late_s, volumes_late_s, first = stream(service, scanner, blocks, volumes, arguments.moving)
                load = (sum(process.cpu_times()[:2]) - before) / (time.time() - start)
                missed, megabytes = (
                    scrape(service.http, "rtcorr_deadline_misses_total"),
                    process.memory_info().rss / 1e6,
                )
            finally:
                service.stop()
        median, p99, most = np.percentile(1e3 * late_s, [50, 99, 100])
        print(
            f"{name}: latency median {median:.0f} ms, p99 {p99:.0f} ms, most {most:.0f} ms "
            f"({most / 1e3 / period_s:.2f} TR, in frame {late_s.argmax()} of {late_s.size}); "
            f"deadlines missed: {np.sum(late_s > period_s)} frames here, {missed:.0f} slices by the service; "
            f"{load:.2f} cores, {megabytes:.0f} MB; "
            f"error {image_error(first, scanner.truth(), scanner.mask()):.1%}",
            flush=True,
        )
        if arguments.moving:
            median, p99, most = np.percentile(1e3 * volumes_late_s, [50, 99, 100])
            print(
                f"    realigned volumes: median {median:.0f} ms, p99 {p99:.0f} ms "
                f"({p99 / 1e3 / period_s:.2f} TR), most {most:.0f} ms (volume {volumes_late_s.argmax()})",
                flush=True,
            )


if __name__ == "__main__":
    main()
