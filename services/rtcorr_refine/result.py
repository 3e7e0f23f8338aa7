"""The sidecar: BIDS's timing, and under the key ``RTCorr`` what made the image. It is written last."""

import json
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

import rtcorr
from rtcorr.formats.atomic import write_whole
from rtcorr.formats.refined import KEY, VERSION, file_digest
from rtcorr.formats.sidecar import Sidecar
from rtcorr.runtime.errors import InputError
from rtcorr.scan.echoes import labels
from rtcorr_refine.places import Place
from rtcorr_refine.work import Grade, RefinementStage, StageSeries, Survey

_BRIGHT = 3000
_CONSTANT = {"Description": "Reconstructed with a correction for the field.", "SkullStripped": False}


@dataclass(frozen=True, slots=True)
class Step:
    """One line of a run's history. Its fields are keys in the stored sidecar."""

    origin: str
    method: str
    levels: int | None
    coil_shortcuts: bool
    error: float | None
    map_error_hz: float
    outcome: str
    """``written``, ``skipped``, or ``found`` for the live images."""
    change: float | None = None

    @property
    def name(self) -> str:
        terms = f", {self.levels} {'levels' if self.method == 'segmented' else 'terms'}" * bool(self.levels)
        origin = {"live images": "live: ", "refined live images": "from images: "}.get(self.origin, "")
        return origin + self.method + terms + ", coil by coil" * (not self.coil_shortcuts)

    @property
    def reference(self) -> str:
        """What its error is measured against."""
        return "itself with the exact operator" if "iterative" in self.method else "the direct sum"

    def __str__(self) -> str:
        error = f"map error {self.map_error_hz:.2f} Hz"
        if self.error is not None:
            error = f"error {self.error:.3%} against {self.reference}"
        change = "" if self.change is None else f", change {self.change:.3%}"
        outcome = {"written": "; written", "skipped": "; skipped, no better than what exists"}
        return f"{self.name}: {error}{change}{outcome.get(self.outcome, '')}"


@dataclass(frozen=True, slots=True)
class Existing:
    """A result that is in place, and whole."""

    key: str
    aim: str
    grade: Grade
    image: Path
    history: list[Step]
    period_s: float | None


@dataclass(frozen=True, slots=True, eq=False)
class Written:
    """A result that this job has made."""

    stage: RefinementStage
    grade: Grade
    series: StageSeries
    timing: dict[str, Any]


def find_existing(place: Place, fingerprint: str) -> Existing | None:
    """Return the result at a place. Files there that are somebody else's are refused, not replaced."""
    for image in dict.fromkeys([place.image, place.images([0, 1])[0]]):
        if not (sidecar := Sidecar(image)).path.exists():
            continue
        try:
            facts = sidecar.values[KEY]
            if facts["FormatVersion"] > VERSION:
                raise InputError(f"{sidecar.path} was written by a later rtcorr; upgrade rtcorr")
            if not place.named and facts["Fingerprint"] != fingerprint:
                raise InputError(
                    f"{image} was made from another scan; write elsewhere, or delete it with its sidecar"
                )
            files = place.images(facts["Echoes"])
            if [file.is_file() and file_digest(file) for file in files] != facts["FileXXH3"]:
                return None
            grade = Grade(facts["Method"], facts["Levels"], facts["Error"], facts["MapErrorHz"])
            grade = replace(grade, spiral_jacobian=bool(facts.get("SpiralJacobian")))
            history = [Step(*(step[field.name] for field in fields(Step))) for step in facts["Stages"]]
            period_s = sidecar.number("RepetitionTime")
            return Existing(facts["Key"], facts["Aim"], grade, image, history, period_s)
        except (KeyError, TypeError):
            raise InputError(
                f"{sidecar.path} is not from rtcorr refine, and would be lost; write elsewhere"
            ) from None
    return None


def scale_advice(series: StageSeries, stage: RefinementStage) -> list[str]:
    """Return a warning if echoes are too faint for tedana, which fits log(signal + 1)."""
    bright = float(np.percentile(series.first, 99))
    if not any(echo for echo, _ in labels(series.echoes)) or not 0 < bright < _BRIGHT / 10:
        return []
    scale = stage.settings.scale * 10 ** np.ceil(np.log10(_BRIGHT / bright))
    return [f"the echoes reach only {bright:.2g}, which misleads tedana's fit of T2*; give --scale {scale:g}"]


def write_sidecars(
    place: Place, raw: Path, survey: Survey, written: Written, history: list[Step], warnings: list[str]
) -> None:
    """Write each echo's sidecar, timing at the top. The first echo's is last, and marks them whole."""
    stage, grade, series = written.stage, written.grade, written.series
    own = {
        "FormatVersion": VERSION,
        "Version": rtcorr.__version__,
        "Source": raw.name,
        "Partial": survey.partial,
        "Method": grade.method,
        "Levels": grade.levels,
        "SpiralJacobian": grade.spiral_jacobian,
        "Error": grade.error,
        "MapErrorHz": grade.map_error_hz,
        **stage.provenance,
        "Stages": [asdict(step) for step in history],
        "Warnings": warnings,
        "Fingerprint": survey.fingerprint,
        "Key": stage.key,
        "Aim": stage.aim,
        "Echoes": series.echoes,
        "FileXXH3": series.digests,
    }
    times_s = survey.protocol.echo_times_s
    echoes = list(zip(labels(series.echoes), place.images(series.echoes), strict=True))
    for (echo, kind), image in reversed(echoes):
        timed = kind != "combined" and echo < len(times_s) and times_s[echo] > 0
        values = written.timing | ({"EchoTime": times_s[echo]} if timed else {})
        values |= {"TaskName": place.task} if place.task else {}
        write_whole(Sidecar.path_of(image), json.dumps(values | _CONSTANT | {KEY: own}, indent=2) + "\n")
