"""The scans of a reversed pair, from NIfTI images and their sidecars."""

from itertools import combinations
from pathlib import Path

import numpy as np

from rtcorr.fieldmaps.images import scan_facts
from rtcorr.fieldmaps.pair import VOLUMES, PairScan, mean_volume, same_echo_time
from rtcorr.formats import nifti
from rtcorr.formats.epi_keys import DIRECTION, READOUT, SPACING, read_direction, read_phase_encoding
from rtcorr.formats.map_files import is_signed, labelled_part
from rtcorr.formats.map_names import MapName, names_in
from rtcorr.formats.sidecar import Sidecar
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn


def scan_from_nifti(path: Path, warn: Warn) -> PairScan:
    """Return the mean of an EPI's first volumes, with the phase encoding that its sidecar states."""
    stored, affine = nifti.read_volumes(path, VOLUMES, warn)
    sidecar = Sidecar(path, inherit=True)
    volumes = np.abs(stored) if stored.dtype.kind == "c" else stored
    if volumes.dtype.kind not in "iuf" or is_signed(volumes) or not _is_magnitude(MapName.of(path), sidecar):
        raise InputError(f"{path} is not a magnitude image; give the magnitude of each scan of the pair")
    stated = read_phase_encoding(sidecar, volumes.shape)
    if not (stated.direction and (stated.readout_s or stated.spacing_s)):
        key = f"{READOUT}, or {SPACING}, in seconds" if stated.direction else f"{DIRECTION}, such as j or j-"
        raise InputError(f"{sidecar.path} must give {key}; add it from the scan's protocol")
    magnitude = mean_volume(list(np.moveaxis(volumes, -1, 0)))
    axis, voxels_per_hz = stated.shift(magnitude.shape, str(sidecar.path), warn)
    return PairScan(
        magnitude, affine, axis, voxels_per_hz, echo_time_s=sidecar.number("EchoTime"),
        spin_echo=_is_spin_echo(sidecar), **scan_facts(sidecar, warn),
    )  # fmt: skip


def _is_spin_echo(sidecar: Sidecar) -> bool | None:
    # Siemens tells it only in the sequence's name. dcm2niix's PulseSequenceType can be wrong.
    kinds, name = (str(sidecar.values.get(key)) for key in ("ScanningSequence", "SequenceName"))
    if "SE" in kinds or "epse" in name:
        return True
    return False if "GR" in kinds or "epfid" in name else None


def _is_magnitude(name: MapName, sidecar: Sidecar) -> bool:
    # A protocol's own name may end in "fieldmap".
    return name.part in (None, "magnitude", "map") and labelled_part(sidecar) in (None, "magnitude")


def find_pairs(folder: Path, warn: Warn) -> list[tuple[Path, Path]]:
    """Return a folder's magnitude images that have opposite directions and one echo time, two by two.

    If there are pairs of scans that are no time series or the like, only those are returned.
    `warn` is told of each image that is passed over for a fault in its sidecar.
    """
    scans = []
    for name in names_in(folder):
        try:
            sidecar = Sidecar(name.path, inherit=True)
            if _is_magnitude(name, sidecar) and not sidecar.text("Units").lower().startswith(("hz", "rad")):
                scans.append((name, read_direction(sidecar), sidecar.number("EchoTime")))
        except InputError as error:  # It may be any other image.
            warn(str(error))
    pairs = [
        (a, b)
        for (a, a_direction, a_echo_s), (b, b_direction, b_echo_s) in combinations(scans, 2)
        if a_direction == -b_direction != 0 and same_echo_time(a_echo_s, b_echo_s)
    ]
    dedicated = [pair for pair in pairs if all(name.other_image in (None, "epi") for name in pair)]
    return [(a.path, b.path) for a, b in dedicated or pairs]
