"""What workers do. Each task reads its own data from the shared file system."""

from functools import lru_cache
from pathlib import Path

import nibabel
import numpy as np

from rtcorr.formats.recording import IMAGES
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.pipeline.volume_chain import VolumeChain
from rtcorr.runtime.arrays import Real
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.volumes import volume_of
from rtcorr.workflows.inputs import load_setup
from rtcorr_refine import assembly, checkpoints, from_images, from_raw
from rtcorr_refine.live_images import index_images, read_images
from rtcorr_refine.report import report
from rtcorr_refine.survey import survey
from rtcorr_refine.work import Part, RefinementStage, SampleImage, Source, StageSeries, Tally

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
    source: Source,
    key: str | None,
    slices: list[int],
    settings: Settings,
    protocol: Protocol,
    readout_s: float,
    suffix: str,
    period_s: float | None,
    confounds: bool,
) -> tuple[StageSeries, list[str]]:
    """Write a stage's checkpoints, or with no `key` the live images, through the volume stages to NIfTI."""
    journals = [checkpoints.path_of(source.folder, key, n) for n in slices] if key else [source.raw / IMAGES]
    path = source.folder / (key or "live") / f"series{suffix}"
    warnings: list[str] = []
    run = _setup(settings).for_run(protocol, warnings.append)
    stages = VolumeChain(run, readout_s, confounds=confounds or settings.realigns)
    return assembly.write_series(source, journals, path, period_s, stages, warnings.append), warnings


def first_magnitudes(source: Source, path: Path | None) -> Real:
    """Return the first magnitudes of an earlier result, or with no `path` those of the live images."""
    if path:
        return np.asarray(np.abs(nibabel.Nifti1Image.from_filename(path).dataobj[..., 0]))
    index = index_images(source.raw)
    firsts = (next(read_images(source.raw, spans))[0] for spans in index.slices.values())
    return np.asarray(np.abs(volume_of(firsts, lambda _: None).data))
