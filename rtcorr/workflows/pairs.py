"""A field map from the files of a reversed pair: raw EPI, or NIfTI images."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.fieldmaps.pair import VOLUMES, PairScan, map_from_pair, mean_volume
from rtcorr.fieldmaps.pair_images import scan_from_nifti
from rtcorr.formats import nifti
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.raw import Scan, open_raw
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.pipeline.work import Result
from rtcorr.runtime.errors import InputError
from rtcorr.scan.counters import VolumeCounter
from rtcorr.scan.geometry import Warn
from rtcorr.scan.image import Image
from rtcorr.scan.readout import Readout
from rtcorr.scan.volumes import VolumeBuilder
from rtcorr.trajectories.kind import Kind
from rtcorr.trajectories.options import TrajectoryOptions
from rtcorr.trajectories.trajectory import Trajectory
from rtcorr.workflows.correct import correct_blocks

# The settings that say how a scan was read. All others correct it.
_OF_READING = {*TrajectoryOptions.model_fields, "ghost_correction", "multiband", "caipi_shift", "threads"}


def map_from_files(first: Path, second: Path, settings: Settings, warn: Warn) -> FieldMap:
    """Return the map from two scans of opposite phase encoding, on the first one's grid."""
    return map_from_pair(load_scan(first, settings, warn), load_scan(second, settings, warn), warn)


def load_scan(path: Path, settings: Settings, warn: Warn) -> PairScan:
    """Return one scan of a pair, from a NIfTI image or from raw data."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check its name")
    if path.name.lower().endswith(nifti.SUFFIXES):
        return scan_from_nifti(path, warn)
    if settings.trajectory:
        raise InputError(
            "one --trajectory cannot describe both directions of a pair; leave it out, and attach each "
            "scan's own to its readouts"
        )
    return scan_from_raw(open_raw(path), settings, warn)


def scan_from_raw(scan: Scan, settings: Settings, warn: Warn) -> PairScan:
    """Return the mean of an EPI's first volumes, uncorrected. Of several echoes it is the first."""
    protocol = parse_header(scan.xml)
    plain = Settings.model_construct(**{name: getattr(settings, name) for name in _OF_READING})
    run = Setup(plain).for_run(protocol, warn)
    run = replace(run, evidence=replace(run.evidence, timed=True))
    builder, volumes, shifts = VolumeBuilder(None, run.warn), list[Image](), dict[int, float]()

    def keep(result: Result) -> None:
        if result.work.trajectory and result.image.complete:
            shifts.setdefault(result.image.echo, voxels_per_hz(result.work.trajectory))
        volumes.extend(builder.add(replace(result.image, data=np.abs(result.image.data))))

    correct_blocks(_first_volumes(scan), run, keep)
    whole = [v for v in (*volumes, *builder.finish()) if v.complete and v.echo == min(shifts)]
    if not whole:
        raise InputError(f"none of the first {VOLUMES} volumes of a pair's scan is complete; repeat the scan")
    return PairScan(
        mean_volume([volume.data for volume in whole]), whole[0].affine, 1, shifts[min(shifts)],
        protocol.frequency_hz, protocol.examination, protocol.shim,
        echo_time_s=next(iter(protocol.echo_times_s), None),
    )  # fmt: skip


def voxels_per_hz(trajectory: Trajectory) -> float:
    """Return `PairScan.voxels_per_hz` for the uncorrected images of a trajectory, whose phase axis is 1."""
    if trajectory.kind != Kind.EPI or not trajectory.sampling.seconds_per_ky:
        raise InputError(
            f"a reversed pair must be EPI, and one scan is {trajectory.kind}; give two EPI scans, or a "
            "mapping scan alone"
        )
    return trajectory.sampling.seconds_per_ky * trajectory.sampling.matrix[1]


def _first_volumes(scan: Scan) -> Iterator[list[Readout]]:
    """Yield the readouts up to the first one of a volume that is not needed."""
    count_volume, seen = VolumeCounter(), set[int]()
    for block in scan.blocks():
        for index, readout in enumerate(block):
            if not readout.auxiliary:
                seen.add(count_volume(readout).repetition)
            if len(seen) > VOLUMES:
                yield block[:index]
                return
        yield block
