"""The warnings about a scan: summed up, worst first, and in words that an operator can act on."""

import re
from enum import IntEnum

import numpy as np

from rtcorr.analysis.poses import HEAD_RADIUS_MM
from rtcorr.runtime.arrays import Real
from rtcorr.scan.image import Run
from rtcorr.scan.roles import Role
from rtcorr_monitor.analysis import MOTION, Measures

_RECENT = 20
_SPIKE = 3.0
# A head may get this many times the limit of one step from its start, however slowly.
_CREEP = 4


class Harm(IntEnum):
    """What a warning means for the scan, worst first."""

    FAILED = 0
    NOT_RECORDED = 1
    WRONG_IMAGES = 2
    UNCORRECTED_SLICES = 3
    DOUBTFUL_MAP = 4
    SPOILT_VOLUMES = 5
    OTHER = 6
    ROUGH_SLICES = 7


Finding = tuple[Harm, str]

_UNCORRECTED = "this run is not corrected"
_INCOMPLETE = "is flagged as incomplete"
# The service's warnings are plain text. One that is not known here is shown as it is, as `Harm.OTHER`.
_HARMS = {
    r"\bdisk\b": Harm.NOT_RECORDED,
    rf"{_UNCORRECTED}|map's magnitude|its magnitude worse": Harm.WRONG_IMAGES,
    r"latest mapping scan|shim differs|scan a new map": Harm.DOUBTFUL_MAP,
    rf"{_INCOMPLETE}|never came|realigned|volumes are (lost|skipped)|carry a doubt": Harm.SPOILT_VOLUMES,
}
# For each warning about a single slice: its harm, and what is said of one such slice or of several.
_ABOUT_SLICES = {
    r"does not cover slice (\d+), which is left uncorrected": (
        Harm.UNCORRECTED_SLICES,
        "not corrected: the field map does not reach that far. Scan a map that covers the whole slab.",
    ),
    r"does not cover slice (\d+), which takes its nearest": (
        Harm.ROUGH_SLICES,
        "just outside the field map, and only roughly corrected. Scan a map with more slices.",
    ),
    r"covers only \d+% of slice (\d+);": (
        Harm.ROUGH_SLICES,
        "only partly inside the field map. Check the map's position and field of view.",
    ),
}


def findings(run: Run, measures: Measures | None, motion_limit_mm: float) -> list[str]:
    """Return the warnings about a scan. Scouts and the like have none."""
    if run.role == Role.OTHER:
        return []
    found: list[Finding] = []
    if run.role == Role.MAPPING and run.state == "ended" and run.map_source != run.id:
        found.append((Harm.FAILED, "This mapping scan gave no field map. Scan it again before the next run."))
    if run.error:
        ending = "was interrupted" if run.state == "interrupted" else "has failed"
        found.append((Harm.FAILED, f"The scan {ending}: {run.error}."))
    texts = [text for text in run.warnings if run.role == Role.FUNCTIONAL or _UNCORRECTED not in text]
    if measures and run.role == Role.FUNCTIONAL:
        found += _measured(measures, motion_limit_mm)
        if measures.incomplete:
            texts = [text for text in texts if _INCOMPLETE not in text]
        # A single volume may be a mapping scan, if the service tells no roles.
        series = measures.number > 0 or (run.repetitions or 0) > 1
        plain = measures.latest.method == "none" and measures.latest.complete
        if series and plain and not any(_UNCORRECTED in text for text in texts):
            advice = "These images are not corrected for the field. Send a field map before the next run."
            found.append((Harm.WRONG_IMAGES, advice))
    found += _summed_up(texts, measures.volume.shape[2] if measures else run.slices)
    return [text for _, text in sorted(found, key=lambda finding: finding[0])]


def _summed_up(texts: list[str], slices: int | None) -> list[Finding]:
    """Return one finding for each kind of the service's warnings."""
    found = []
    for pattern, (harm, words) in _ABOUT_SLICES.items():
        if count := len({match[1] for text in texts if (match := re.search(pattern, text))}):
            of_all = f" of {slices} slices" if slices else " slice" if count == 1 else " slices"
            found.append((harm, f"{count}{of_all} {'is' if count == 1 else 'are'} {words}"))
        texts = [text for text in texts if not re.search(pattern, text)]
    alike: dict[str, list[str]] = {}
    for text in texts:
        alike.setdefault(re.sub(r"[\d.]+", "", text), []).append(text)
    for first, *others in alike.values():
        harm = next((harm for pattern, harm in _HARMS.items() if re.search(pattern, first)), Harm.OTHER)
        more = f" (and {len(others)} more like it)" if others else ""
        found.append((harm, f"{first[:1].upper()}{first[1:]}{more}."))
    return found


def _distance_mm(change: Real) -> float:
    """Return the RMS distance by which a change of pose, in mm and degrees, moves a sphere's surface."""
    arcs_mm = HEAD_RADIUS_MM * np.radians(change[3:])
    return float(np.sqrt(change[:3] @ change[:3] + 2 / 3 * arcs_mm @ arcs_mm))


def _measured(measures: Measures, limit_mm: float) -> list[Finding]:
    spoilt, series = [], measures.series
    numbers, fd_mm, dvars = (np.nan_to_num(series[name][-_RECENT:]) for name in ("volume", "fd_mm", "dvars"))
    poses = np.column_stack([series[name] for name in MOTION])
    known = ~np.isnan(poses[:, 0])
    poses, measured = poses[known], series["volume"][known]
    # Framewise displacement adds up six changes, which is more than any tissue moves.
    recent = np.flatnonzero(measured[1:] >= numbers[0]) + 1
    steps_mm = [_distance_mm(poses[n] - poses[n - 1]) for n in recent]
    if measures.latest.complete and measures.mask.any() and not known[-1]:
        spoilt.append(f"The head cannot be found in volume {measures.number}. Look at the images.")
    if fd_mm.max() > limit_mm and steps_mm:
        step_mm, number = max(steps_mm), measured[recent[np.argmax(steps_mm)]]
        moved = f"The head moved {step_mm:.1f} mm at volume {number:.0f}."
        spoilt.append(f"{moved} Remind the subject to lie still.")
    elif len(dvars) > 5 and dvars.max() > _SPIKE * np.nanmedian([*series["dvars"], dvars.max()]) > 0:
        number = numbers[dvars.argmax()]
        spoilt.append(f"The signal jumped at volume {number:.0f} without motion. Look for spikes.")
    if len(poses) and (away_mm := _distance_mm(poses[-1] - poses[0])) > _CREEP * limit_mm:
        spoilt.append(f"The head is {away_mm:.1f} mm from where it began. Check the padding.")
    if incomplete := measures.incomplete:
        latest = f"Incomplete volumes: {incomplete}. The latest is volume {measures.last_incomplete}."
        spoilt.append(f"{latest} Check the scanner's link and the converter.")
    if lost := measures.lost:
        spoilt.append(f"Volumes that did not reach this page: {lost}. The recording may still hold them.")
    found = [(Harm.SPOILT_VOLUMES, text) for text in spoilt]
    if measures.latest.complete and not measures.mask.any():
        found.append((Harm.WRONG_IMAGES, "The images are blank. Check the coil and the converter."))
    return found
