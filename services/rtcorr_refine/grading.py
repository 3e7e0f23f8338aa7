"""Measuring a stage on a few frames, before the whole run is spent on it."""

import numpy as np

from rtcorr.analysis.masks import volume_mask
from rtcorr.analysis.quality import image_error
from rtcorr.pipeline.settings import Settings
from rtcorr.runtime.arrays import Real
from rtcorr_refine.work import Grade, RefinementStage, SampleImages, Source, Survey
from rtcorr_refine.workers import Workers

_SLICES = 5


class Grader:
    """Corrects one frame in each of a few slices, spread over the stack."""

    def __init__(self, source: Source, survey: Survey, workers: Workers) -> None:
        self._source, self._workers, self._live = source, workers, survey.live
        count = len(survey.parts)
        places = sorted({int((n + 0.5) * count / _SLICES) for n in range(_SLICES)})
        self._parts = [survey.parts[place] for place in places]
        self._samples: dict[Settings | None, SampleImages] = {}
        self._exact: dict[tuple[str, bool, bool], Settings] = {}

    def samples(self, stage: RefinementStage) -> SampleImages:
        """Return a graded stage's frames."""
        return self._samples[None if stage is self._live else stage.settings]

    def before(self, stage: RefinementStage) -> SampleImages:
        """Return the frames without correction; with no raw data, the live ones."""
        if self._source.from_images:
            return self._live_samples()
        self._correct(plain := stage.settings.model_copy(update={"method": "none", "levels": None}))
        return self._samples[plain]

    def grade(self, stage: RefinementStage) -> Grade:
        """Return a stage's errors, over the object in all the frames."""
        samples = self._live_samples() if stage is self._live else None
        wanted = [] if samples else [stage.settings]
        if not self._source.from_images:
            # A solver is held to itself with the exact operator, and one pass to the direct sum.
            self._correct(*wanted)
            solved = any(sample and sample.method == "iterative" for sample in self.samples(stage))
            changes = {"method": "iterative" if solved else "exact", "basis": "exact", "levels": None}
            if weighted := _has_spiral_jacobian(self.samples(stage)):
                changes["jacobian"] = "full"
            exact = stage.settings.model_copy(update=changes)
            wanted.append(self._exact.setdefault((stage.aim, solved, weighted), exact))
        self._correct(*wanted)
        usable = [sample for sample in self.samples(stage) if sample]
        misses_hz = [(r.rendered_hz - r.field_hz)[r.mask] for sample in usable if (r := sample.applied)]
        error = None
        # A spline has no direct sum to be held to.
        if not self._source.from_images and not any(sample.method == "spline" for sample in usable):
            pairs = zip(self.samples(stage), self._samples[wanted[-1]], strict=True)
            if magnitudes := [(a.magnitude, b.magnitude) for a, b in pairs if a and b]:
                error = difference(*(np.stack(side, -1) for side in zip(*magnitudes, strict=True)))
        return Grade(
            "+".join(sorted({sample.method for sample in usable})) or stage.settings.method,
            max((sample.levels or 0 for sample in usable), default=0) or None,
            error,
            float(np.sqrt(np.mean(np.concatenate(misses_hz) ** 2))) if misses_hz else 0.0,
            _has_spiral_jacobian(self.samples(stage)),
        )

    def _live_samples(self) -> SampleImages:
        assert self._live
        if None not in self._samples:
            settings = self._live.settings
            self._samples[None] = self._workers.one("live_samples", self._source, self._parts, settings)
        return self._samples[None]

    def _correct(self, *wanted: Settings) -> None:
        new = [settings for settings in wanted if settings not in self._samples]
        results = self._workers.each([("sample", self._source, part, s) for s in new for part in self._parts])
        for number, settings in enumerate(new):
            self._samples[settings] = results[number * len(self._parts) : (number + 1) * len(self._parts)]


def _has_spiral_jacobian(samples: SampleImages) -> bool:
    return any(sample and sample.applied and sample.applied.with_spiral_jacobian for sample in samples)


def difference(volume: Real, reference: Real) -> float | None:
    """Return the error between magnitudes [read, phase, slice], if they are of one shape."""
    if volume.shape != reference.shape:
        return None
    return image_error(volume, reference, volume_mask(reference))
