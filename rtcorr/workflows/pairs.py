"""A field map from the files of a reversed pair: raw EPI, or images."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np

from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.fieldmaps.pair import VOLUMES, PairScan, map_from_pair, mean_volume, same_echo_time
from rtcorr.fieldmaps.pair_images import scan_from_nifti
from rtcorr.fieldmaps.scanner_images import holds_map, map_from_dicom
from rtcorr.formats import nifti
from rtcorr.formats.images.planes import Series
from rtcorr.formats.images.reading import holds_images, read_series
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.raw import Scan
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import RunContext
from rtcorr.pipeline.work import Result
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.counters import VolumeCounter
from rtcorr.scan.geometry import Warn, slice_affine
from rtcorr.scan.image import Image
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import NO_IMAGES, Readout
from rtcorr.scan.roles import PAIR_VOLUMES
from rtcorr.scan.volumes import VolumeBuilder
from rtcorr.trajectories.kind import Kind
from rtcorr.trajectories.trajectory import Trajectory
from rtcorr.workflows.correct import correct_blocks, first_repetition
from rtcorr.workflows.mapping import mapping_setup
from rtcorr.workflows.scans import ImageScan, open_scan
from rtcorr.workflows.sequences import for_other_scan


def map_from_files(first: Path, second: Path, settings: Settings, warn: Warn) -> FieldMap:
    """Return the map from two scans of opposite phase encoding, on the first one's grid."""
    scans = load_scan(first, settings, warn), load_scan(second, for_other_scan(settings), warn)
    return map_from_pair(*scans, warn)


def map_from_export(path: Path, settings: Settings, warn: Warn) -> FieldMap:
    """Return the map of the mapping scan among exported series, or else of their one reversed pair."""
    found = read_series(path, warn)
    pairs = [(a, b) for a, b in combinations(found, 2) if _are_reversed(a.series, b.series)]
    short = [pair for pair in pairs if all((one.series.volumes or 0) <= PAIR_VOLUMES for one in pair)]
    if any(holds_map(one.series) for one in found) or not pairs:
        return map_from_dicom(
            [(one.series, one.planes()) for one in found], settings.fieldmap_smoothing, warn
        )
    if len(pairs := short or pairs) > 1:
        listed = ", ".join(f"{a.series.number} with {b.series.number}" for a, b in pairs[:10])
        raise InputError(f"the series make several reversed pairs ({listed}); give a folder with only one")
    first, second = (scan_from_raw(ImageScan(one, warn), settings, warn) for one in pairs[0])
    return map_from_pair(first, second, warn)


def _are_reversed(a: Series, b: Series) -> bool:
    directions = {str(series.sidecar.get("PhaseEncodingDirection")) for series in (a, b)}
    alike = a.matrix == b.matrix and same_echo_time(a.echo_times_s.get(0), b.echo_times_s.get(0))
    return directions in ({"i", "i-"}, {"j", "j-"}) and alike and "magnitude" in a.parts & b.parts


def load_scan(path: Path, settings: Settings, warn: Warn) -> PairScan:
    """Return one scan of a pair, from images or from raw data."""
    if not path.exists():
        raise InputError(f"{path} does not exist; check its name")
    if path.name.lower().endswith(nifti.SUFFIXES):
        return scan_from_nifti(path, warn)
    if settings.trajectory and not holds_images(path):
        raise InputError(
            "one --trajectory cannot describe both directions of a pair; leave it out, and attach each "
            "scan's own to its readouts"
        )
    return scan_from_raw(open_scan(path, warn, dict(settings)), settings, warn)


def scan_from_raw(scan: Scan, settings: Settings, warn: Warn) -> PairScan:
    """Return `pair_scan` of a stored scan."""
    return pair_scan(parse_header(scan.xml), scan.blocks(), settings, warn)


def shift_direction(protocol: Protocol, blocks: Iterable[list[Readout]], settings: Settings) -> Real:
    """Return `PairScan.direction` without reconstructing anything."""
    run, frames = _plain_run(protocol, settings, lambda _: None), first_repetition(blocks, protocol)[0]
    if not frames:
        raise InputError(NO_IMAGES)
    axis, voxels_per_hz = _phase_encoding(run.trajectory(frames[0]))
    along = slice_affine(frames[0].first, protocol, run.warn)[:3, axis]
    return np.asarray(np.sign(voxels_per_hz) * along / np.linalg.norm(along))


def _plain_run(protocol: Protocol, settings: Settings, warn: Warn) -> RunContext:
    if protocol.images and not protocol.parameters.get("phaseEncoding"):
        raise InputError(
            "each scan of a pair must state its own PhaseEncodingDirection; convert them to NIfTI, and add "
            "it to their sidecars"
        )
    return mapping_setup(settings.for_mapping()).for_run(protocol, warn).timed()


def pair_scan(
    protocol: Protocol, blocks: Iterable[list[Readout]], settings: Settings, warn: Warn
) -> PairScan:
    """Return the mean of an EPI's first volumes, uncorrected. Of several echoes it is the first."""
    run = _plain_run(protocol, settings, warn)
    builder, volumes, shifts = VolumeBuilder(None, run.warn), list[Image](), dict[int, tuple[int, float]]()

    def keep(result: Result) -> None:
        if result.work.trajectory and result.image.complete:
            shifts.setdefault(result.image.echo, _phase_encoding(result.work.trajectory))
        volumes.extend(builder.add(replace(result.image, data=np.abs(result.image.data))))

    correct_blocks(first_volumes(blocks, VOLUMES), run, keep)
    whole = [v for v in (*volumes, *builder.finish()) if v.complete and v.echo == min(shifts)]
    if not whole:
        raise InputError(f"none of the first {VOLUMES} volumes of a pair's scan is complete; repeat the scan")
    return PairScan(
        mean_volume([volume.data for volume in whole]), whole[0].affine, *shifts[min(shifts)],
        protocol.frequency_hz, protocol.examination, protocol.shim,
        echo_time_s=next(iter(protocol.echo_times_s), None),
        spin_echo=True if protocol.parameters.get("spinEcho") else None,
    )  # fmt: skip


def _phase_encoding(trajectory: Trajectory) -> tuple[int, float]:
    if trajectory.kind != Kind.EPI or not trajectory.phase_encoding[1]:
        raise InputError(
            f"a reversed pair must be EPI, and one scan is {trajectory.kind}; give two EPI scans, or a "
            "mapping scan alone"
        )
    return trajectory.phase_encoding


def first_volumes(blocks: Iterable[list[Readout]], count: int) -> Iterator[list[Readout]]:
    """Yield the readouts that come before the first one of any volume beyond `count`."""
    count_volume, seen = VolumeCounter(), set[int]()
    for block in blocks:
        for index, readout in enumerate(block):
            if not readout.auxiliary:
                seen.add(count_volume(readout).repetition)
            if len(seen) > count:
                yield block[:index]
                return
        yield block
