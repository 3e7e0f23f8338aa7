"""The service over loopback with its journal on: a 64² single-shot spiral, 32 coils, 40 slices, TR 2 s.

The head is the realistic one, in its helmet; ``--simple`` takes the simple head, whose coils compress well.
Latency runs from before the sender's call with a frame's readout to the image in a subscriber's process.
The peer is the ``gadgetron`` package driving mri-nufft, with its operators built beforehand and no
recording. The floor is a bare ZeroMQ relay, which answers each frame with a blank image and does nothing
else. ``--long`` adds a run of 3000 volumes, ten times the usual length, which needs 160 GB of disk;
``--long 8`` runs it with 8 coils, in 40 GB.
"""

import measure  # isort: skip

import argparse
import multiprocessing
import os
import pickle
import shutil
import socket
import struct
import sys
import tempfile
import threading
import time
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import ismrmrd
import numpy as np
import psutil
import zmq

import rtcorr
from restless import icbm152
from rtcorr.formats.nifti import write_volume
from rtcorr.scan.readout import Readout
from rtcorr.simulate.scanner import Scanner
from rtcorr.simulate.subject_scanner import SubjectScanner

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from service import Service, connect

SCANNER = Scanner(slices=40, repetitions=1, coils=32, thickness_m=0.003, centre_m=(0, 0, 0.02))
SLICES = SCANNER.slices


@dataclass
class Head:
    """One volume of `SCANNER`'s protocol, with its truth. It is simulated once, into benchmarks/results."""

    realistic: bool = True

    @cached_property
    def scanner(self):
        return SubjectScanner(**vars(replace(SCANNER)), subject=icbm152()) if self.realistic else SCANNER

    @cached_property
    def _simulated(self):
        measure.RESULTS.mkdir(exist_ok=True)
        if not (
            path := measure.RESULTS / f"live-{'realistic' if self.realistic else 'simple'}.pickle"
        ).exists():
            scan = self.scanner
            volume = [r._replace(head=bytes(r.head)) for block in scan.blocks() for r in block]
            path.write_bytes(pickle.dumps((volume, scan.fieldmap_hz(), scan.truth(), scan.mask())))
        return pickle.loads(path.read_bytes())

    @property
    def volume(self):
        return self._simulated[0]

    def slice(self, index):
        """Return a slice's field in Hz, its mask and its coils."""
        coils = self.scanner.sensitivities(SCANNER.points_m(index))
        _, field_hz, _, mask = self._simulated
        return field_hz[..., index], mask[..., index], coils / np.linalg.norm(coils, axis=0)

    def write_map(self, folder):
        """Write the true map, with a magnitude for the self-check, and return its path."""
        _, field_hz, magnitude, _ = self._simulated
        write_volume(folder / "map_magnitude.nii", magnitude, SCANNER.affine)
        write_volume(folder / "map.nii", field_hz, SCANNER.affine)
        return folder / "map.nii"


def frames(volume, count):
    for index in range(count):
        readout = volume[index % SLICES]
        head = bytearray(readout.head)
        struct.pack_into("<H", head, 254, index // SLICES)
        yield Readout.from_parts(
            bytes(head), readout.trajectory.ravel(), readout.data.view(np.float32).ravel()
        )


def due_s(index, rate):
    """Return when to send a frame. Two volumes go at the scan's pace, so that none queue up for the plans."""
    paced = min(index, 2 * SLICES)
    return paced / min(rate, SLICES / SCANNER.repetition_time_s) + (index - paced) / rate


def subscribe(address, pipe):
    with rtcorr.Subscriber(address, timeout_s=60) as subscriber:
        pipe.send(None)
        pipe.send([time.time() for _ in subscriber.next_run()])


def over_zeromq(service, volume, count, rate, each=lambda index: None, *, keep=False):
    """Return when each frame was sent, when its image came, and when all was on disk."""
    ours, theirs = multiprocessing.Pipe()
    consumer = multiprocessing.get_context("spawn").Process(target=subscribe, args=(service.publish, theirs))
    consumer.start()
    ours.recv()
    sent = []
    with rtcorr.Sender(service.ingest) as sender:
        sender.start(SCANNER.xml)
        start = time.time()
        for index, readout in enumerate(frames(volume, count)):
            sender.wait(start + due_s(index, rate) - time.time())
            sent.append(time.time())
            sender.send(readout)
            each(index)
    done, came = time.time(), ours.recv()
    consumer.join()
    if not keep:
        shutil.rmtree(service.runs[-1])
    return np.array(sent), np.array(came), done


def over_mrd(address, volume, count, rate):
    sent, came, xml = [], [], SCANNER.xml.encode()
    with connect(address) as link, link.makefile("rb") as stream:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

        def receive():
            while (number := struct.unpack("<H", stream.read(2))[0]) != 4:
                if number == 5:
                    stream.read(struct.unpack("<I", stream.read(4))[0])
                else:
                    ismrmrd.Image.deserialize_from(stream.read)
                    came.append(time.time())

        (receiver := threading.Thread(target=receive)).start()
        link.sendall(struct.pack("<HI4sHI", 2, 4, b"<a/>", 3, len(xml)) + xml)
        start = time.time()
        for index, readout in enumerate(frames(volume, count)):
            time.sleep(max(start + due_s(index, rate) - time.time(), 0))
            sent.append(time.time())
            link.sendall(
                b"".join([struct.pack("<H", 1008), readout.head, readout.trajectory.data, readout.data.data])
            )
        link.sendall(struct.pack("<H", 4))
        receiver.join()
    return np.array(sent), np.array(came), time.time()


def relay(pipe):
    inlet, outlet = zmq.Context.instance().socket(zmq.PULL), zmq.Context.instance().socket(zmq.PUSH)
    pipe.send([f"tcp://127.0.0.1:{one.bind_to_random_port('tcp://127.0.0.1')}" for one in (inlet, outlet)])
    blank = bytes(np.zeros(SCANNER.matrix, np.complex64))
    while inlet.recv_multipart(copy=False):
        outlet.send(blank)


def await_blanks(address, count, pipe):
    with zmq.Context.instance().socket(zmq.PULL) as link:
        link.connect(address)
        pipe.send(None)
        pipe.send([link.recv() and time.time() for _ in range(count)])


def over_bare_relay(volume, count, rate):
    """Return as `over_zeromq` does, for the same bytes between three processes that do no work."""
    (ours, theirs), spawn, sent = multiprocessing.Pipe(), multiprocessing.get_context("spawn"), []
    (middle := spawn.Process(target=relay, args=(theirs,), daemon=True)).start()
    inlet, outlet = ours.recv()
    spawn.Process(target=await_blanks, args=(outlet, count, theirs), daemon=True).start()
    ours.recv()
    with zmq.Context.instance().socket(zmq.PUSH) as link:
        link.connect(inlet)
        start = time.time()
        for index, readout in enumerate(frames(volume, count)):
            time.sleep(max(start + due_s(index, rate) - time.time(), 0))
            sent.append(time.time())
            link.send_multipart(
                [readout.head, readout.trajectory.tobytes(), readout.data.tobytes()], copy=False
            )
        came = ours.recv()
    middle.terminate()
    return np.array(sent), np.array(came), came[-1]


def peer_server(realistic, pipe):
    from gadgetron.external.connection import Connection

    import peers
    from rtcorr.analysis.quality import image_error

    volume = (head := Head(realistic)).volume
    operators, k = [], volume[0].trajectory * 64
    times_s = np.arange(len(k)) * volume[0].dwell_us * 1e-6
    for readout, index in zip(volume, [*range(0, SLICES, 2), *range(1, SLICES, 2)], strict=True):
        field_hz, mask, coils = head.slice(index)
        mask |= not mask.any()
        fine = rtcorr.plan(
            k[None],
            times_s,
            matrix=(64, 64),
            fieldmap_hz=field_hz,
            sensitivities=coils,
            mask=mask,
            tolerance=3e-4,
            jacobian="none",
        )
        reference = fine(readout.data[:, None])
        make = partial(peers.mri_nufft, k, times_s, fine._problem.sampling.weights, field_hz, mask, coils)

        def error(operator):
            return image_error(operator(readout.data), reference, mask)  # noqa: B023

        # On some slices its gridding alone errs by more than the bound, so it is allowed that much.
        operators.append(peers.fewest_terms(make, error, max(0.006, 1.2 * error(make(20))))[0])
    with socket.create_server(("127.0.0.1", 0)) as listener:
        pipe.send(listener.getsockname()[1])
        while True:
            link = listener.accept()[0]
            link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            with Connection(link) as connection:
                for acquisition in connection:
                    image = np.abs(operators[acquisition.idx.slice](acquisition.data))
                    connection.send(ismrmrd.Image.from_array(image, transpose=False))


def report_latency(name, sent, came, _):
    late_ms = 1e3 * (came - sent)
    median, p99 = np.percentile(late_ms[2 * SLICES :], [50, 99])
    first = f"first volume whole {late_ms[SLICES - 1]:.0f} ms after its last readout"
    print(f"{name}: median {median:.1f} ms, p99 {p99:.1f} ms from the third volume on; {first}", flush=True)


def report_rate(name, sent, came, done):
    steady = (len(came) - 2 * SLICES) / (max(came[-1], done) - sent[2 * SLICES])
    print(f"{name}: {steady:.0f} slices/s sustained", flush=True)
    return steady


def bare_disk(folder, size, count):
    """Return the slices/s of a loop that only writes and syncs."""
    block, start = os.urandom(size), time.time()
    with (folder / "bare").open("wb", 0) as file:
        for _ in range(count):
            file.write(block)
            os.fdatasync(file.fileno())
    rate = count / (time.time() - start)
    (folder / "bare").unlink()
    return rate


def beside_the_disk(service, volume, folder):
    """The service and the bare loop take turns.

    In a virtual machine the loop is much slower while its file cache is new, so its best pass counts.
    """
    rates = []
    for _ in range(7):
        ours = report_rate("rtcorr, ZeroMQ", *over_zeromq(service, volume, 100 * SLICES, np.inf))
        rates.append((ours, max(bare_disk(folder, volume[0].size, 25 * SLICES) for _ in range(3))))
    (ours, bare), ratios = np.median(rates, axis=0), np.sort(np.divide(*np.transpose(rates)))
    print(f"median {ours:.0f} slices/s, bare write-and-sync loop {bare:.0f}; ratios {ratios.round(2)}")


def long_run(service, volume, coils):
    volume = [
        Readout.from_parts(
            r.head[:38] + struct.pack("<H", coils) + r.head[40:],
            r.trajectory.ravel(),
            r.data[:coils].view(np.float32).ravel(),
        )
        for r in volume
    ]
    process, sizes = psutil.Process(service.process.pid), []
    over_zeromq(
        service,
        volume,
        3000 * SLICES,
        400,
        lambda index: index % 100 or sizes.append(process.memory_info().rss),
    )
    print(
        f"3000 volumes, {coils} coils; median MB in each tenth:",
        *(f"{np.median(part) / 1e6:.0f}" for part in np.array_split(sizes, 10)),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--long", type=int, nargs="?", const=32, metavar="COILS")
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("--simple", action="store_true")
    arguments = parser.parse_args()
    volume = (head := Head(not arguments.simple)).volume
    with tempfile.TemporaryDirectory(dir=measure.RESULTS) as name:
        folder = Path(name)
        service = Service(folder / "service", "--fieldmap", head.write_map(folder)).start()
        try:
            over_zeromq(service, volume, SLICES, np.inf)  # FFTW plans a new size once per machine.
            if arguments.long:
                return long_run(service, volume, arguments.long)
            report_latency("rtcorr, ZeroMQ", *over_zeromq(service, volume, 27 * SLICES, 20))
            beside_the_disk(service, volume, folder)
            report_latency("rtcorr, MRD", *over_mrd(service.mrd, volume, 12 * SLICES, 20))
            report_rate("rtcorr, MRD", *over_mrd(service.mrd, volume, 50 * SLICES, np.inf))
        finally:
            service.stop()
    report_latency("bare ZeroMQ relay", *over_bare_relay(volume, 12 * SLICES, 20))
    report_rate("bare ZeroMQ relay", *over_bare_relay(volume, 50 * SLICES, np.inf))
    if not arguments.no_peer:
        ours, theirs = multiprocessing.Pipe()
        (
            peer := multiprocessing.get_context("spawn").Process(
                target=peer_server, args=(head.realistic, theirs), daemon=True
            )
        ).start()
        theirs.close()
        address = f"127.0.0.1:{ours.recv()}"
        report_latency("gadgetron + mri-nufft, at 5 slices/s", *over_mrd(address, volume, 4 * SLICES, 5))
        report_rate("gadgetron + mri-nufft", *over_mrd(address, volume, 5 * SLICES, np.inf))
        peer.terminate()


if __name__ == "__main__":
    main()
