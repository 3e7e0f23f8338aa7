"""The scans of a reversed pair, from NIfTI images and their sidecars."""

from itertools import combinations
from pathlib import Path

import numpy as np

from rtcorr.fieldmaps.images import scan_facts
from rtcorr.fieldmaps.pair import VOLUMES, PairScan, mean_volume, same_echo_time
from rtcorr.formats import nifti
from rtcorr.formats.map_files import is_signed, labelled_part
from rtcorr.formats.map_names import MapName, names_in
from rtcorr.formats.sidecar import Sidecar
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.geometry import Warn

_DIRECTION, _READOUT, _SPACING = "PhaseEncodingDirection", "TotalReadoutTime", "EffectiveEchoSpacing"
_LONGEST_READOUT_S = 0.5
_SAME_READOUT = 0.05


def scan_from_nifti(path: Path, warn: Warn) -> PairScan:
    """Return the mean of an EPI's first volumes, with the phase encoding that its sidecar states."""
    stored, affine = nifti.read_volumes(path, VOLUMES, warn)
    sidecar = Sidecar(path, inherit=True)
    volumes = np.abs(stored) if stored.dtype.kind == "c" else stored
    if volumes.dtype.kind not in "iuf" or is_signed(volumes) or not _is_magnitude(MapName.of(path), sidecar):
        raise InputError(f"{path} is not a magnitude image; give the magnitude of each scan of the pair")
    axis, sign = _direction(sidecar)
    magnitude = mean_volume(list(np.moveaxis(volumes, -1, 0)))
    voxels_per_hz = sign * _voxels_per_hz(sidecar, magnitude.shape[axis], warn)
    facts = scan_facts(sidecar, warn)
    return PairScan(magnitude, affine, axis, voxels_per_hz, echo_time_s=sidecar.number("EchoTime"), **facts)


def _is_magnitude(name: MapName, sidecar: Sidecar) -> bool:
    # A protocol's own name may end in "fieldmap".
    return name.part in (None, "magnitude", "map") and labelled_part(sidecar) in (None, "magnitude")


def _direction(sidecar: Sidecar) -> tuple[int, int]:
    """Return the phase axis, and 1 or −1."""
    if not (text := sidecar.text(_DIRECTION)):
        raise _missing(sidecar, _DIRECTION, "such as j or j-")
    if text.lower().replace("−", "-") not in ("i", "j", "k", "i-", "j-", "k-"):
        raise InputError(
            f"{_DIRECTION} in {sidecar.source(_DIRECTION)} is '{printable(text, 30)}'; "
            "it must be i, j, k, i-, j- or k-"
        )
    return "ijk".index(text[0].lower()), -1 if len(text) > 1 else 1


def _voxels_per_hz(sidecar: Sidecar, lines: int, warn: Warn) -> float:
    """Return the effective echo spacing times the lines. BIDS's readout time is one spacing shorter."""
    if (stated := sidecar.number("ReconMatrixPE")) and stated != lines:
        raise InputError(
            f"ReconMatrixPE in {sidecar.source('ReconMatrixPE')} is {stated:g}, but the image has {lines} "
            "voxels along its phase axis; give the image as it was converted, not cropped, turned or resampled"
        )
    found = {}
    for key, factor in ((_READOUT, lines / max(lines - 1, 1)), (_SPACING, lines)):
        if (time_s := sidecar.number(key)) is not None:
            if not 0 < time_s * factor < _LONGEST_READOUT_S:
                raise InputError(f"{key} in {sidecar.source(key)} is {time_s:g}; give it in seconds")
            found[key] = time_s * factor
    if not found:
        key = _SPACING if sidecar.lookalike(_SPACING) else _READOUT
        raise _missing(sidecar, key, f"or {_SPACING}, in seconds")
    if max(found.values()) > (1 + _SAME_READOUT) * min(found.values()):
        warn(
            f"{_READOUT} and {_SPACING} in {sidecar.source(_READOUT)} disagree, and the first is used; "
            f"it should be {lines - 1} times the second"
        )
    return next(iter(found.values()))


def _missing(sidecar: Sidecar, key: str, hint: str) -> InputError:
    if sidecar.lookalike(key):
        return sidecar.missing(key)
    return InputError(f"{sidecar.path} must give {key}, {hint}; add it from the scan's protocol")


def find_pairs(folder: Path) -> list[tuple[Path, Path]]:
    """Return a folder's magnitude images that have opposite directions and one echo time, two by two.

    If there are pairs of scans that are no time series or the like, only those are returned.
    """
    scans = []
    for name in names_in(folder):
        try:
            sidecar = Sidecar(name.path, inherit=True)
            if _is_magnitude(name, sidecar) and not sidecar.text("Units").lower().startswith(("hz", "rad")):
                scans.append((name, _direction(sidecar), sidecar.number("EchoTime")))
        except InputError:  # It may be any other image.
            continue
    pairs = [
        (a, b)
        for (a, (axis, sign), a_echo_s), (b, direction, b_echo_s) in combinations(scans, 2)
        if direction == (axis, -sign) and same_echo_time(a_echo_s, b_echo_s)
    ]
    dedicated = [pair for pair in pairs if all(name.other_image in (None, "epi") for name in pair)]
    return [(a.path, b.path) for a, b in dedicated or pairs]
