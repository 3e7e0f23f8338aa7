"""A 90² × 60 volume of magnitudes: against SciPy's spline, and from an exported file to a subscriber.

The peer is what SDCFlows runs for each volume: a cubic `map_coordinates`, times the Jacobian. Both get
their coordinates beforehand. Latency runs from the closing of a Siemens mosaic to the corrected volume in a
subscriber's process, through `send --follow` and the service with its journal on.
"""

import measure  # isort: skip

import argparse
import io
import itertools
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import pydicom
from nibabel.affines import from_matvec
from scipy import ndimage

import rtcorr
from rtcorr.analysis.quality import image_error
from rtcorr.formats.dicom_out import DicomSeries
from rtcorr.formats.images.planes import Plane, Series, StoredSeries
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.nifti import write_volume
from rtcorr.pipeline.pipeline import Pipeline
from rtcorr.recon.unwarping import Unwarping
from rtcorr.runtime.threads import Inline
from rtcorr.simulate.scanner import Scanner
from rtcorr.workflows.inputs import load_setup
from rtcorr.workflows.scans import ImageScan

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from scans import start
from service import Service

SCANNER = Scanner("epi", (90, 90), 60, 1, fov_m=(0.216, 0.216), thickness_m=0.0024, repetition_time_s=0.8)
READOUT_S = 0.045
OPTIONS = {"phase_encoding": "j", "readout_time_s": READOUT_S}


def resampling(volume, fieldmap):
    shift = SCANNER.fieldmap_hz() * READOUT_S * 90 / 89
    at = np.indices(volume.shape, np.float32)
    at[1] += shift
    jacobian = np.maximum(np.gradient(at[1], axis=1), 0)

    def scipy():
        return ndimage.map_coordinates(volume, at, np.float32, order=3, mode="constant") * jacobian

    # The whole chain, on one thread: from a volume's readouts to its corrected slices.
    series = Series("", 1, "bold", (90, 90), 60, None, {}, {}, {})
    affines = [SCANNER.affine @ from_matvec(np.eye(3), (0, 0, k)) for k in range(60)]
    planes = [Plane(volume[..., k], affine, k, 0) for k, affine in enumerate(affines)]
    scan = ImageScan(StoredSeries(series, lambda: iter(planes)), print)
    run = load_setup(OPTIONS | {"fieldmap": fieldmap, "threads": 1}, None, print)
    slices, count = {}, itertools.count()
    sinks = [lambda result: slices.update({result.image.slice: result.image.data})]
    pipeline, (block,) = Pipeline(run.for_run(parse_header(scan.xml), print), Inline(), sinks), scan.blocks()

    def chain():
        repetition = next(count)
        pipeline.add([readout._replace(repetition=repetition) for readout in block])

    unwarp = Unwarping(shift, 1)
    seconds = measure.race({"SciPy": scipy, "chain": chain, "resampling": lambda: unwarp(volume)}, burst_s=0.2)
    error = image_error(np.stack([slices[k] for k in range(60)], -1), scipy(), SCANNER.mask())
    print(f"SciPy takes {1e3 * seconds['SciPy']:.0f} ms; the two differ by {error:.3%}")
    for name in ("resampling", "chain"):
        print(f"{name}: {1e3 * seconds[name]:.1f} ms, {seconds['SciPy'] / seconds[name]:.1f} times faster")


def mosaics(volume, count):
    """Yield files as a scanner exports them."""
    series = DicomSeries(1)
    pictures = series.quantise(volume)[0]
    for index in range(count):
        file = pydicom.dcmread(io.BytesIO(series.mosaic(pictures, SCANNER.affine, index, 0.8, "")))
        file.ScanningSequence, file.ImageType = "EP", ["ORIGINAL", "PRIMARY", "M", "MOSAIC"]
        file.save_as(buffer := io.BytesIO())
        yield buffer.getvalue()


def latency(volume, fieldmap, folder, count):
    (share := folder / "share").mkdir()
    flags = ("--fieldmap", fieldmap, "--phase-encoding", "j", "--readout-time-s", READOUT_S)
    files, service = list(mosaics(volume, count)), Service(folder / "service", *flags).start()
    follower, late_s = start("send", share, "--follow", "--to", service.ingest), []
    try:
        follower.stdout.readline()
        with rtcorr.Subscriber(service.publish, by="volume", timeout_s=60) as subscriber:
            volumes = iter(subscriber)
            for index, content in enumerate(files):
                (share / f"001_000001_{index + 1:06}.dcm").write_bytes(content)
                whole_s = time.monotonic()
                assert next(volumes).repetition == index
                late_s.append(time.monotonic() - whole_s)
                time.sleep(max(SCANNER.repetition_time_s - late_s[-1], 0))
        memory = [psutil.Process(one.pid).memory_info().rss / 1e6 for one in (service.process, follower)]
    finally:
        follower.terminate()
        follower.communicate()
        service.stop()
    median, p99, most = np.percentile(1e3 * np.array(late_s[1:]), [50, 99, 100])
    print(
        f"File to subscriber, {count} volumes: the first in {1e3 * late_s[0]:.0f} ms; the others in a median of "
        f"{median:.0f} ms, p99 {p99:.0f} ms, at most {most:.0f} ms; p99 of all {1e3 * np.percentile(late_s, 99):.0f} ms; "
        f"service {memory[0]:.0f} MB, sender {memory[1]:.0f} MB"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--volumes", type=int, default=300)
    count, volume = parser.parse_args().volumes, np.ascontiguousarray(SCANNER.truth(), np.float32)
    volume += 0.02 * np.random.default_rng(0).random(volume.shape, np.float32)
    measure.RESULTS.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=measure.RESULTS) as folder:
        write_volume(fieldmap := Path(folder) / "map.nii", SCANNER.fieldmap_hz(), SCANNER.affine)
        resampling(volume, fieldmap)
        latency(volume, fieldmap, Path(folder), count)


if __name__ == "__main__":
    main()
