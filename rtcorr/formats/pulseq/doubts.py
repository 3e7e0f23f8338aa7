"""What in a sequence would give a wrong image, or may."""

from collections.abc import Hashable, Iterator

import numpy as np

from rtcorr.formats.pulseq.file import SequenceFile
from rtcorr.formats.pulseq.frames import PlannedFrame
from rtcorr.formats.pulseq.text import ADC
from rtcorr.runtime.arrays import Bool
from rtcorr.runtime.errors import InputError
from rtcorr.scan.protocol import Space

# In cycles per slice thickness, a change of kz that encodes, and a kz that leaves no signal.
_ENCODES, _DEPHASES = 0.2, 1.0
# As a fraction of k-space's radius.
_FAR_FROM_CENTRE = 0.1
# A spiral that samples this many times the FOV could make two images.
_OVERSAMPLED = 1.8
# One that samples less than this share of it aliases.
_UNDERSAMPLED = 0.9


def refuse_unless_2d(frames: list[PlannedFrame], space: Space) -> None:
    """Refuse frames that do not lie in one plane of k-space, or miss its centre."""
    first_kz: dict[tuple[int, int], float] = {}
    for frame in frames:
        kz = np.array([one.shot.kz_per_m for one in frame.shots]) * space.thickness_m
        if np.abs(kz - first_kz.setdefault((frame.shots[0].slice, frame.echo), kz[0, 0])).max() > _ENCODES:
            raise InputError(
                "it encodes along the slice axis too, as a 3D or multiband scan does; give a 2D scan of "
                "single slices"
            )
        if frame.central.nearest > _FAR_FROM_CENTRE:
            raise InputError(
                "its ADCs miss the centre of k-space; write it with Pulseq 1.5 and each pulse's use, and "
                "label all ADCs that are of no image"
            )


def doubts(
    file: SequenceFile, frames: list[PlannedFrame], space: Space, images: Bool, *, spiral: bool,
    calibrated: bool,
) -> Iterator[str]:  # fmt: skip
    """Yield what the user should know, perhaps several times. `images` marks the ADCs that are used."""
    windows, labels = file.blocks[file.blocks[:, ADC] > 0, ADC], file.extensions.labels
    for frame in frames:
        if abs(frame.central.kz_per_m[0]) * space.thickness_m > _DEPHASES:
            yield "the slice is not rephased at the ADCs, so a pulse's use may be misread"
        firsts = [file.windows[windows[s.excitation.first_adc + s.shot.steps[0][0]]] for s in frame.shots]
        pulses_rad = np.array([file.pulses[one.excitation.pulse].phase_rad for one in frame.shots])
        if abs(np.exp(1j * (pulses_rad - [window.phase_rad for window in firsts])).mean()) < 0.99:
            yield "the ADCs' phase does not follow the pulses', which shifts or scrambles the image"
        if any(window.shifts for window in firsts):
            yield "the ADCs have a frequency offset or phase modulation, which may move the image"
        times = sum({one.shot.places: one.shot.coverage_m for one in frame.shots}.values()) / max(space.fov_m)
        if spiral and times > _OVERSAMPLED:
            yield (
                f"an image covers k-space {times:.0f} times over; if those are volumes, label them with REP, "
                "and if echoes, give each its own ADC"
            )
        if spiral and times < _UNDERSAMPLED and _places(frame) != _places(frames[0]) and not calibrated:
            yield (
                "the volumes read different interleaves, each too few for the FOV; if they make one image "
                "together, give them the same REP, SET and PHS"
            )
    counted = len(np.unique(labels["SLC"][images])) if "SLC" in labels else 1
    if counted > (excited := len({frame.shots[0].slice for frame in frames})):
        yield f"SLC counts {counted} slices and the pulses excite {excited}, so slices pass for volumes"
    for name in ("NOROT", "NOPOS"):
        if name in labels and labels[name][images].any():
            yield f"the images have the label {name}, so they may not lie where their affine says"
    if "DELAYS" in file.extensions.kinds:
        yield "the soft delays are taken at their defaults, whatever was set on the scanner"


def _places(frame: PlannedFrame) -> set[Hashable]:
    return {one.shot.places for one in frame.shots}
