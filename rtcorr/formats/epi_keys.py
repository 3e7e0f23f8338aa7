"""Reading BIDS's keys on an EPI's phase encoding and slice timing."""

from collections.abc import Sequence

from rtcorr.formats.sidecar import Sidecar
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.phase_encoding import DIRECTIONS, PhaseEncoding

DIRECTION, READOUT, SPACING = "PhaseEncodingDirection", "TotalReadoutTime", "EffectiveEchoSpacing"
_LONGEST_READOUT_S = 0.5


def read_direction(sidecar: Sidecar) -> int:
    """Return `PhaseEncoding.direction`."""
    _refuse_misspelling(sidecar, DIRECTION)
    text = sidecar.text(DIRECTION)
    direction = DIRECTIONS.get(text.lower().replace("−", "-"), 0)
    if text and not direction:
        raise InputError(
            f"{DIRECTION} in {sidecar.source(DIRECTION)} is '{printable(text, 30)}'; "
            "it must be i, j, k, i-, j- or k-"
        )
    return direction


def read_phase_encoding(sidecar: Sidecar, shape: Sequence[int]) -> PhaseEncoding:
    """Return what a sidecar states for an image of this shape. A key may be absent, but not wrong."""
    direction, readout_s, spacing_s = read_direction(sidecar), *map(sidecar.number, (READOUT, SPACING))
    for key, time_s, count in ((READOUT, readout_s, 1), (SPACING, spacing_s, min(shape[:2]))):
        if time_s is not None and not 0 < time_s * count < _LONGEST_READOUT_S:
            raise InputError(f"{key} in {sidecar.source(key)} is {time_s:g}; give it in seconds")
        if not (readout_s or spacing_s):
            _refuse_misspelling(sidecar, key)
    return PhaseEncoding(direction, readout_s or 0, spacing_s or 0, sidecar.number("ReconMatrixPE") or 0)


def _refuse_misspelling(sidecar: Sidecar, key: str) -> None:
    if sidecar.lookalike(key):
        raise sidecar.missing(key)


def read_slice_times_s(sidecar: Sidecar, slices: int | None) -> tuple[float, ...]:
    """Return each slice's time within its volume, from k = 0; none unless they fit the stack and TR."""
    try:
        times_s, period_s = sidecar.numbers("SliceTiming") or (), sidecar.number("RepetitionTime") or 0
    except InputError:  # Correction does not need them.
        return ()
    order = {"": 1, "k": 1, "k-": -1}.get(sidecar.text("SliceEncodingDirection"))
    fits = len(times_s) == slices and all(0 <= time_s < period_s for time_s in times_s)
    return times_s[::order] if order and fits else ()
