"""Taking an examination's functional runs to a raw-style BIDS data set."""

import hashlib
import json
import shutil
from collections import Counter, defaultdict
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nibabel
import numpy as np

import rtcorr
from rtcorr.formats import bids, run_lock
from rtcorr.formats.atomic import replacing
from rtcorr.formats.recording import Recording
from rtcorr.formats.refined import KEY, VERSION, Refined, find_refined
from rtcorr.formats.series_writer import SeriesWriter
from rtcorr.formats.sidecar import Sidecar
from rtcorr.pipeline.pipeline import Pipeline
from rtcorr.pipeline.setup import RunContext
from rtcorr.pipeline.volume_chain import VolumeChain
from rtcorr.pipeline.work import Result
from rtcorr.runtime.errors import InputError
from rtcorr.runtime.threads import Inline
from rtcorr.scan.echoes import labels as echo_labels
from rtcorr.scan.geometry import Warn, stack
from rtcorr.scan.readout import TICK_S
from rtcorr.scan.roles import VOLUME_COUNTERS, Role, declared_volumes
from rtcorr.workflows.correct import LatestPlans, correct_blocks
from rtcorr.workflows.examinations import Examination
from rtcorr.workflows.inputs import load_setup


@dataclass(frozen=True, slots=True)
class BidsOptions:
    """What holds for all runs."""

    refined: Path
    """Where refined results are looked for."""
    period_s: float | None = None
    """The time per volume, in place of the header's TR."""
    keep_incomplete: bool = False


def name_runs(
    examination: Examination, labels: bids.Labels, options: BidsOptions, note: Warn
) -> dict[Recording, str]:
    """Return the entities, from task to run, of each run that goes into the data set."""
    names, counts = {}, Counter[str]()
    for run in examination.runs:
        protocol = run.protocol.name
        reason = _unfit(run, keep_incomplete=options.keep_incomplete)
        if reason or not (entities := labels.of(protocol)):
            note(f"Left out {run.folder.name} ({protocol}), since {reason or 'its labels are empty'}")
            continue
        # Some file systems would take task-Rest for task-rest.
        counts[entities.lower()] += 1
        names[run] = f"{entities}_run-{counts[entities.lower()]}"
    return names


def pruned_runs(examination: Examination, refined: Path) -> list[str]:
    """Return the IDs of the results from the time of an examination whose recordings are gone."""
    last = examination.runs[-1].folder
    gone = (path.stem for path in refined.glob("*.html") if not last.with_name(path.stem).exists())
    # An ID starts with the time.
    earliest, latest = examination.id.partition("-")[0], last.name.partition("-")[0]
    return sorted(name for name in gone if earliest <= name.partition("-")[0] <= latest)


def _unfit(run: Recording, *, keep_incomplete: bool) -> str | None:
    """Return why a run is left out, if it is."""
    if run.role != Role.FUNCTIONAL:
        return f"its role is {run.role}"
    if run.ending is None:
        return "it has not ended"
    if not run.ending.get("slices"):
        return "it has no images" + (f" ({run.ending['error']})" if run.ending["error"] else "")
    if not keep_incomplete and (cause := run.ending["error"] or _stopped_early(run)):
        return f"it was aborted ({cause}); --keep-incomplete takes it"
    return None


def _stopped_early(run: Recording) -> str | None:
    """A scanner that is stopped by hand may end its stream as usual, short of the header's last volume."""
    declared, first = declared_volumes(run.protocol), sum(map(run.protocol.first, VOLUME_COUNTERS))
    for block in run.blocks(reversed([span for span, _ in run.heads()])):
        if volumes := [one.repetition + one.set + one.phase for one in block if not one.auxiliary]:
            reached = max(volumes) - first + 1
            return f"after {reached} of {declared} volumes" if reached < declared else None
    return None


def check_free(run: Recording, stem: Path) -> None:
    """Refuse a name under which the data set has another scan."""
    for image in stem.parent.glob(f"{stem.name}_*bold.nii*"):
        facts = Sidecar(image).values.get(KEY)
        if not isinstance(facts, dict) or facts.get("Recording") != _digest(run):
            raise InputError(f"{image} is of another scan; give another --subject or --session, or delete it")


def _digest(run: Recording) -> str:
    """Return what tells a run from others. Its ID would give away the date."""
    return hashlib.sha256(f"{run.folder.name} {run.started_s!r}".encode()).hexdigest()[:24]


def write_run(recording: Recording, stem: Path, options: BidsOptions, warn: Warn) -> tuple[list[Path], str]:
    """Write each echo's image and sidecar, with `stem` before the echo. Return the images, and their origin.

    They are the refined result if there is one, and otherwise corrected with the run's own settings.
    """
    stem.parent.mkdir(parents=True, exist_ok=True)
    with run_lock.reading(recording.folder), TemporaryDirectory(prefix=".", dir=stem.parent) as scratch:
        run = load_setup({}, recording, warn).for_run(recording.protocol, warn)
        refined = find_refined(options.refined, recording.folder.name)
        period_s = options.period_s or (refined and refined.period_s) or run.protocol.repetition_time_s
        if not period_s:
            raise InputError(
                "BIDS needs the time per volume, but the header has no TR; give --repetition-time"
            )
        if refined and _serves(refined, period_s):
            files, origin, corrected = refined.files, "refined", True
            warnings = refined.warnings
        else:
            files = _correct(recording, run, Path(scratch) / "bold.nii.gz", period_s, options)
            corrected = run.setup.mapped or (run.setup.corrects and bool(run.settings.semi_auto))
            origin = "corrected as it was live" if corrected else "not corrected for the static field"
            warnings = recording.description["warnings"]  # Only the service could know whose map it had.
        for text in warnings:
            warn(text)
        values = _sidecar(recording, run, period_s, corrected=corrected)
        values["TaskName"] = stem.name.partition("_task-")[2].partition("_")[0]
        values[KEY] = {"FormatVersion": VERSION, "Recording": _digest(recording), "Origin": origin}

        # Halves of a spiral and blends of echoes are derived, and have no place in a raw data set.
        kinds = zip(echo_labels(list(files)), files.values(), strict=True)
        echoes, images = [file for (_, kind), file in kinds if not kind], []
        times_s = run.protocol.echo_times_s
        for index, file in enumerate(echoes):
            entity = f"_echo-{index + 1}" if len(echoes) > 1 else ""
            images.append(stem.with_name(f"{stem.name}{entity}_bold.nii.gz"))
            echo_time = {"EchoTime": times_s[index]} if index < len(times_s) and times_s[index] > 0 else {}
            # The sidecar is in place first, so that `check_free` knows the image after a kill.
            with replacing(images[-1]) as image, replacing(Sidecar.path_of(images[-1])) as sidecar:
                shutil.copyfile(file, image)
                sidecar.write_text(json.dumps(echo_time | values, indent=2) + "\n")
    return images, origin


def _serves(refined: Refined, period_s: float) -> bool:
    """Return whether a result is corrected magnitudes, with this time per volume in its header."""
    image = nibabel.Nifti1Image.from_filename(next(iter(refined.files.values())))
    return refined.period_s == period_s and refined.mapped and image.get_data_dtype().kind == "f"


def _correct(
    recording: Recording, run: RunContext, path: Path, period_s: float, options: BidsOptions
) -> dict[int, Path]:
    with closing(SeriesWriter(path)) as series:
        latest = LatestPlans(run)
        correct_blocks(recording.blocks(), run, lambda result: series.add(result.image), latest)
        stages = VolumeChain(run, latest.readout_s)
        paths = series.write(
            period_s, run.warn, keep_incomplete=options.keep_incomplete, trim=True, stages=stages
        )
        return dict(zip(series.echoes, paths, strict=True))


def _sidecar(recording: Recording, run: RunContext, period_s: float, *, corrected: bool) -> dict[str, Any]:
    """Return what a run's echoes share, from its header and the readouts of its first volumes."""
    results, quiet = list[Result](), run.setup.for_run(run.protocol, lambda _: None)
    pipeline = Pipeline(quiet, Inline(), [results.append], substitute=lambda blank, _: blank)
    for block in recording.blocks():
        pipeline.add(block)
        if results and results[-1].image.repetition > results[0].image.repetition + 2:
            break
    else:
        pipeline.finish()
    images = [result.image for result in results if result.image.echo == results[0].image.echo]
    stamps_s = defaultdict[int, dict[int, float]](dict)  # By slice and repetition.
    for image in images:
        stamps_s[image.slice or 0][image.repetition] = TICK_S * image.time_stamp
    order = stack({image.slice or 0: image.affine for image in images}, lambda _: None).slices
    steps_s = np.concatenate([np.diff(list(own.values())) for own in stamps_s.values()])
    stamped_s = float(np.median(steps_s)) if steps_s.size else None
    whole = set.intersection(*map(set, stamps_s.values()))
    first_s = np.array([stamps_s[counter][min(whole)] if whole else 0 for counter in order])

    axis, voxels_per_hz = 1, 0.0
    with suppress(InputError, StopIteration):  # An EPI with no map may not give its echo spacing.
        frame = next(result.work.frame for result in results if not result.image.problem)
        axis, voxels_per_hz = quiet.timed().trajectory(frame).phase_encoding
    done = "Already corrected for the static field (B0): apply no susceptibility distortion correction."
    return {
        **bids.scanner_facts(replace(run.protocol, multiband=pipeline.intake.multiband)),
        **bids.timing(first_s, stamped_s, period_s, run.warn),
        **bids.phase_encoding(axis, voxels_per_hz, run.protocol.recon.matrix[axis], corrected=corrected),
        "B0Corrected": corrected,
        "ImageComments": done if corrected else "Not corrected for the static field (B0).",
        "ConversionSoftware": "rtcorr",
        "ConversionSoftwareVersion": rtcorr.__version__,
    }
