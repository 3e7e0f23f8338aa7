"""What workers do. Each task reads its own data from the shared file system."""

from functools import lru_cache
from pathlib import Path

import nibabel
import numpy as np

from rtcorr.analysis.registration import FEWEST_SLICES
from rtcorr.formats.recording import IMAGES
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.pipeline.volume_chain import VolumeChain
from rtcorr.runtime.arrays import Real
from rtcorr.scan.volumes import volume_of
from rtcorr.workflows.inputs import load_setup
from rtcorr_refine import assembly, checkpoints, from_images, from_raw
from rtcorr_refine.live_images import index_images, read_images
from rtcorr_refine.places import Place
from rtcorr_refine.report import report
from rtcorr_refine.survey import survey
from rtcorr_refine.work import Part, RefinementStage, SampleImage, Source, StageSeries, Survey, Tally

__all__ = ["assemble", "correct", "first_magnitudes", "live_samples", "report", "sample", "survey"]


@lru_cache(4)
def _setup(settings: Settings) -> Setup:
    return load_setup(settings.model_dump(), None, lambda _: None)


def sample(source: Source, part: Part, settings: Settings) -> SampleImage | None:
    """Correct a slice's sample frame, unless it has no usable one."""
    correct_one = from_images.sample if source.from_images else from_raw.sample
    return correct_one(source, part, _setup(settings))


def live_samples(source: Source, parts: list[Part], settings: Settings) -> list[SampleImage | None]:
    """Return the live images of the frames that `sample` corrects."""
    index, samples = index_images(source.raw), list[SampleImage | None]()
    for part in parts:
        images = read_images(source.raw, index.slices[part.slice])
        if not source.from_images:
            if (found := from_raw.sample_work(source, part, _setup(settings))) is None:
                samples.append(None)
                continue
            key = found.blank
            images = (p for p in images if (p[0].repetition, p[0].echo) == (key.repetition, key.echo))
        image, applied = next(images)
        samples.append(SampleImage.of(image, applied))
    return samples


def correct(source: Source, part: Part, stage: RefinementStage) -> Tally:
    """Complete a slice's checkpoint."""
    module = from_images if source.from_images else from_raw
    return checkpoints.fill(
        checkpoints.path_of(source.folder, stage.key, part.slice),
        lambda *outlets: module.correct(source, part, _setup(stage.settings), *outlets),
        keep_phase=source.keep_phase,
    )


def assemble(
    source: Source, survey: Survey, stage: RefinementStage, place: Place, period_s: float | None
) -> tuple[StageSeries, list[str]]:
    """Write a stage's checkpoints, or the live images, through the volume stages to NIfTI."""
    folder, journals = "live", [source.raw / IMAGES]
    if stage != survey.live:
        folder = stage.key
        journals = [checkpoints.path_of(source.folder, stage.key, part.slice) for part in survey.parts]
    path = source.folder / folder / f"series{place.suffix}"
    warnings: list[str] = []
    run = _setup(stage.settings).for_run(survey.protocol, warnings.append)
    for_bids = bool(place.task) and len(survey.parts[0].affines) >= FEWEST_SLICES
    stages = VolumeChain(run, survey.readout_s, confounds=for_bids or stage.settings.realigns)
    return assembly.write_series(source, journals, path, period_s, stages, warnings.append), warnings


def first_magnitudes(source: Source, path: Path | None) -> Real:
    """Return the first magnitudes of an earlier result, or with no `path` those of the live images."""
    if path:
        return np.asarray(np.abs(nibabel.Nifti1Image.from_filename(path).dataobj[..., 0]))
    index = index_images(source.raw)
    firsts = (next(read_images(source.raw, spans))[0] for spans in index.slices.values())
    return np.asarray(np.abs(volume_of(firsts, lambda _: None).data))
