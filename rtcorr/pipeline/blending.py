"""Finding the images that make a blend, which may come from several frames."""

from collections.abc import Callable
from dataclasses import replace

from rtcorr.pipeline.work import Work
from rtcorr.runtime.lazy import Lazy
from rtcorr.scan.echoes import COMBINED, INWARD, OUTWARD
from rtcorr.scan.image import Image
from rtcorr.stages.images.blends import Blend


class Blender:
    """Adds the work of blends to that of a run's frames, which one thread passes through in order."""

    def __init__(self, halves: Blend, echoes: Blend | None) -> None:
        self._halves, self._echoes = halves, echoes
        self._steps: dict[tuple[int | None, int, int], Lazy[Callable[[list[Image]], Image]]] = {}
        self._held: dict[int | None, dict[int, Work]] = {}

    def __call__(self, works: list[Work]) -> list[Work]:
        """Return one frame's work with the blends that it completes."""
        if INWARD <= (echo := works[0].blank.echo) < OUTWARD:
            works = [self._blend(self._halves, works, echo - INWARD), *works]
        for work in [work for work in works if work.blank.echo < INWARD] if self._echoes else ():
            held = self._held.setdefault(work.blank.slice, {})
            if any(other.blank.repetition != work.blank.repetition for other in held.values()):
                held.clear()
            held[work.blank.echo] = work
            if self._echoes and len(held) == self._echoes.parts:
                works.append(self._blend(self._echoes, [held.pop(echo) for echo in sorted(held)], COMBINED))
        return works

    def _blend(self, blend: Blend, parts: list[Work], echo: int) -> Work:
        key, whole = (parts[0].blank.slice, echo, parts[0].attempt), all(part.chain for part in parts)
        step = self._steps.get(key) or Lazy(lambda: blend.prepare([part.make(1) for part in parts]))
        if whole:
            self._steps[key] = step
        image = Lazy(lambda _: replace(step.get()([part.make(1) for part in parts]), echo=echo))
        return replace(
            parts[-1], blank=replace(parts[-1].blank, echo=echo), make=image.get, blended=True,
            chain=parts[-1].chain if whole else None, new_plan=any(part.new_plan for part in parts),
        )  # fmt: skip
