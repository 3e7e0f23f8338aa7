"""Images that are weighted sums of others: a spiral-in/out's halves, and the echoes of a multi-echo scan.

The weights come from the first whole images of each slice, so that they add nothing to the time course.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter

from rtcorr.pipeline.jobs import Job, Work
from rtcorr.pipeline.setup import Context
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.lazy import Lazy
from rtcorr.scan.echoes import COMBINED, INWARD, OUTWARD
from rtcorr.scan.image import Image

_SMOOTHING_PIXELS = 1.0
_T2_STAR_S = (0.003, 0.3)


def by_signal(magnitudes: Real) -> Real:
    """Return weights in proportion to magnitudes[image, x, y] (Glover and Thomason, MRM 51:863, 2004)."""
    return np.asarray(magnitudes / magnitudes.sum(axis=0))


def by_t2_star(times_s: Real, magnitudes: Real) -> Real:
    """Return weights ``∝ TE exp(−TE/T2*)`` (Posse et al., MRM 42:87, 1999).

    T2* is the slope of the log magnitude, with each echo weighted by its square.
    """
    trust, times_s = by_signal(magnitudes**2), times_s[:, None, None]
    offsets_s = times_s - np.sum(trust * times_s, axis=0)
    slope = np.sum(trust * offsets_s * np.log(magnitudes), 0) / (np.sum(trust * offsets_s**2, axis=0) + 1e-12)
    return by_signal(times_s * np.exp(-times_s * np.clip(-slope, 1 / _T2_STAR_S[1], 1 / _T2_STAR_S[0])))


class Blender:
    """Adds the blends to a run's work, which one thread passes through in order."""

    def __init__(self, context: Context) -> None:
        self._weights: dict[tuple[int, int], Lazy[Real]] = {}
        self._echoes: dict[int, dict[int, Work]] = {}
        self._times_s: Real | None = None
        if context.settings.combine_echoes:
            self._times_s = np.array(context.protocol.echo_times_s[: context.protocol.declared("contrast")])
            if len(self._times_s) < 2 or np.diff(self._times_s, prepend=0).min() <= 0:
                self._times_s = None
                context.warn("--combine-echoes does nothing, since the header has no two rising echo times")

    def __call__(self, works: list[Work]) -> list[Work]:
        """Return one frame's work with the blends that it completes."""
        if INWARD <= works[0][0].key.echo < OUTWARD:
            halves = list(map(_shared, works))
            works = [self._blend(halves, works[0][0].key.echo - INWARD, by_signal), *halves]
        if self._times_s is None:
            return works
        works = list(map(_shared, works))
        for work in [work for work in works if work[0].key.echo < INWARD]:
            key = work[0].key
            held = self._echoes.setdefault(key.slice, {})
            if any(frame.key.repetition != key.repetition for frame, _ in held.values()):
                held.clear()
            held[key.echo] = work
            if len(held) == len(self._times_s):
                parts = [held.pop(echo) for echo in sorted(held)]
                works.append(self._blend(parts, COMBINED, partial(by_t2_star, self._times_s)))
        return works

    def _blend(self, parts: list[Work], echo: int, weigh: Callable[[Real], Real]) -> Work:
        last, jobs = parts[-1][0], [job for _, job in parts]
        frame = replace(last, key=last.key._replace(echo=echo))
        whole = all(job.corrector for job in jobs)

        def learn() -> Real:
            magnitudes = np.abs([job.run(1).data for job in jobs]).astype(np.float64)
            smooth = gaussian_filter(magnitudes / (magnitudes.max() or 1), _SMOOTHING_PIXELS, axes=(1, 2))
            return weigh(smooth + 1e-9).astype(np.float32)

        weights = self._weights.get(frame.key[1:]) or Lazy(learn)
        if whole:
            self._weights[frame.key[1:]] = weights

        def run(_: int) -> Image:
            images = [job.run(1) for job in jobs]
            weighted = weights.get() * [image.data for image in images]
            data = np.abs(weighted).sum(axis=0)
            if np.iscomplexobj(weighted):  # The parts' phases differ wherever the map is imperfect.
                data = data * np.exp(1j * np.angle(weighted.sum(axis=0)))
            problem, doubt = (
                next(filter(None, (getattr(i, name) for i in images)), None) for name in ("problem", "doubt")
            )
            return replace(images[-1], data=data, echo=echo, problem=problem, doubt=doubt)

        return frame, Job(
            run, any(job.builds_plan for job in jobs), jobs[-1].corrector if whole else None, blends=True
        )


def _shared(work: Work) -> Work:
    """Return work that is done once, however many ask for it."""
    frame, job = work
    image = Lazy(lambda: job.run(1))
    return frame, replace(job, run=lambda _: image.get())
