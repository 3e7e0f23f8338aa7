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
        """Return a stage's frames."""
        return self._live_samples() if stage is self._live else self._corrected(stage.settings)

    def before(self, stage: RefinementStage) -> SampleImages:
        """Return the frames without correction; with no raw data, the live ones."""
        if self._source.from_images:
            return self._live_samples()
        return self._corrected(stage.settings.model_copy(update={"method": "none", "levels": None}))

    def grade(self, stage: RefinementStage) -> Grade:
        """Return a stage's errors, over the object in all the frames."""
        samples = self.samples(stage)
        usable = [sample for sample in samples if sample]
        methods = {sample.method for sample in usable}
        weighted = any(sample.applied and sample.applied.with_spiral_jacobian for sample in usable)
        misses_hz = [(r.rendered_hz - r.field_hz)[r.mask] for sample in usable if (r := sample.applied)]
        error = None
        # A spline has no direct sum to be held to.
        if not self._source.from_images and "spline" not in methods:
            # A solver is held to itself with the exact operator, and one pass to the direct sum.
            solved = "iterative" in methods
            changes = {"method": "iterative" if solved else "exact", "basis": "exact", "levels": None}
            if weighted:
                changes["jacobian"] = "full"
            exact = stage.settings.model_copy(update=changes)
            exact = self._exact.setdefault((stage.aim, solved, weighted), exact)
            pairs = zip(samples, self._corrected(exact), strict=True)
            if magnitudes := [(a.magnitude, b.magnitude) for a, b in pairs if a and b]:
                error = difference(*(np.stack(side, -1) for side in zip(*magnitudes, strict=True)))
        return Grade(
            "+".join(sorted(methods)) or stage.settings.method,
            max((sample.levels or 0 for sample in usable), default=0) or None,
            error,
            float(np.sqrt(np.mean(np.concatenate(misses_hz) ** 2))) if misses_hz else 0.0,
            weighted,
        )

    def _live_samples(self) -> SampleImages:
        assert self._live
        if None not in self._samples:
            settings = self._live.settings
            self._samples[None] = self._workers.one("live_samples", self._source, self._parts, settings)
        return self._samples[None]

    def _corrected(self, settings: Settings) -> SampleImages:
        if settings not in self._samples:
            calls = [("sample", self._source, part, settings) for part in self._parts]
            self._samples[settings] = self._workers.each(calls)
        return self._samples[settings]


def difference(volume: Real, reference: Real) -> float | None:
    """Return the error between magnitudes [read, phase, slice], if they are of one shape."""
    if volume.shape != reference.shape:
        return None
    return image_error(volume, reference, volume_mask(reference))
