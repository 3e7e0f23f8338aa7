"""Holding a run's first volume against an undistorted image. It warns, and never changes an image."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from rtcorr.analysis.masks import object_mask
from rtcorr.analysis.placement import AS_IS, TURNED, placements, turned
from rtcorr.analysis.quality import edge_correlation
from rtcorr.coils.combination import root_sum_of_squares
from rtcorr.fieldmaps.fieldmap import voxel_positions
from rtcorr.pipeline.setup import RunContext
from rtcorr.pipeline.work import Result, Work
from rtcorr.recon.plans import apply
from rtcorr.recon.recipe import rough_route
from rtcorr.runtime.arrays import Bool, Complex, Real, phasor
from rtcorr.runtime.errors import printable
from rtcorr.stages.samples.centring import missed_k, offset_fov

LEAST_R, CLEARLY = 0.3, 0.08
"""An edge correlation below the first is no evidence, and a rival must win by the second."""

_SLICES = 3
_MOST_CHECKS = 3
# The field matters where it winds the phase by this many turns over the readout, or by half of its most.
_MATTERS_TURNS = 0.25
# A placement must match this well, and beat the present one by this much or halve its mismatch.
_LEAST_MATCH, _BETTER = 0.5, 0.06
# Heads move by less between the map and the run.
_LEAST_SHIFT_FOV = 0.04


class View:
    """One slice beside its reference, to be corrected with any reading of its map."""

    def __init__(self, work: Work, reference: Real, covered: Bool) -> None:
        self.work, self.reference, self.covered = work, reference, covered
        samples = work.samples()
        self._data, self._ghost = samples.values().copy(), samples.ghost
        self.times_s, self._routes = work.plan.problem.sampling.times_s, dict[int, Callable[..., Complex]]()
        self._images: dict[int, Real] = {}
        inside, field_hz = object_mask(reference) & covered, work.plan.where.field_hz
        assert field_hz is not None
        self.field_hz = field_hz
        turns = np.abs(field_hz) * np.ptp(self.times_s) * inside
        self.most_turns = float(np.percentile(turns[inside], 98)) if inside.any() else 0.0
        matters = turns >= max(self.most_turns / 2, min(_MATTERS_TURNS, self.most_turns))
        reach = max(len(reference) // 16, 2)
        self._region = ndimage.binary_dilation(matters & inside, iterations=reach) & covered

    def image(self, sign: int) -> Real:
        """Return the magnitude for ``sign · (the run's map)``."""
        if sign not in self._images:
            self._images[sign] = self.image_with(sign, 1.0)
        return self._images[sign]

    def image_with(self, sign: int, factors: Complex | float) -> Real:
        """Return that with the samples multiplied by `factors`."""
        if sign not in self._routes:
            plan, field_hz = self.work.plan, sign * self.field_hz
            if plan.where.trajectory.aliased and plan.recipe.iterative:
                self._routes[sign] = partial(apply, plan.with_map(field_hz).plan)
            else:
                self._routes[sign] = rough_route(
                    plan.problem.sampling, field_hz, plan.problem.terms
                ).coil_images
        images = self._routes[sign](self._data * factors, 1, self._ghost)
        return root_sum_of_squares(images.reshape(-1, *self.reference.shape))

    def conjugated(self) -> Real:
        """Return the magnitude that the conjugate samples would give. That turns the image, and the field."""
        route = rough_route(self.work.plan.problem.sampling, -turned(self.field_hz))
        return turned(root_sum_of_squares(route.coil_images(self._data, 1, self._ghost)))

    def edge_r(self, sign: int, offset_hz: float = 0.0) -> float:
        """Return how well that restores the reference's edges, where the field matters."""
        # A uniform field is undone by demodulating the samples, so one route serves every offset.
        image = self.image_with(sign, phasor(offset_hz * self.times_s)) if offset_hz else self.image(sign)
        return edge_correlation(image, self.reference, self._region)


def views(works: list[Work], reference: Real, affine: Real) -> list[View]:
    """Return the few slices that show most: those with much signal in a strong field."""
    found = []
    for work in works:
        plan = work.plan
        at = voxel_positions(affine, work.blank.affine, plan.problem.sampling.matrix)
        covered = np.all((at >= -0.5) & (at <= np.reshape(reference.shape, (3, 1, 1)) - 0.5), axis=0)
        image = ndimage.map_coordinates(reference, at, np.float32, order=1, mode="nearest") * covered
        if plan.where.field_hz is not None and image.any():
            found.append((np.sum(image * (np.abs(plan.where.field_hz) + 1)), work, image, covered))
    return [View(*parts[1:]) for parts in sorted(found, key=lambda parts: -parts[0])[:_SLICES]]


def misplacement(views: list[View]) -> str | None:
    """Return the warning for slices that are turned, mirrored, scaled or shifted, if they clearly are."""
    if min(view.covered.mean() for view in views) < 0.5:
        return None
    references = np.array([view.reference for view in views])
    # A wrong map must not pass for a wrong place, nor must the distortion that a right one removes.
    tries = [list(placements(np.array([view.image(sign) for view in views]), references)) for sign in (1, 0)]
    present = max(found[0].match_unshifted for found in tries)
    unturned = max((found[0] for found in tries), key=lambda one: one.match)
    best = max((one for found in tries for one in found), key=lambda one: one.match)

    conjugated = next(placements(np.array([view.conjugated() for view in views]), references))
    best = max(best, replace(conjugated, how=TURNED), key=lambda one: one.match)

    start = "against the field map's magnitude, the images are"
    if shift := _better_centring(views, references, present):
        return f"{start} not centred on the slice; give --fov-shift {shift}"
    if best.how != AS_IS and _beats(best.match, unturned.match):
        remedy = "check the trajectory's columns and units, the header's FOV, and the map's orientation"
        if best.how == TURNED and not views[0].work.plan.where.protocol.images:
            remedy = f"give --{'no-' * views[0].work.plan.where.trajectory.conjugate}conjugate"
        return f"{start} {best.how}; {remedy}"
    if np.hypot(*unturned.shift_fov) > _LEAST_SHIFT_FOV and _beats(unturned.match, present):
        read_mm, phase_mm = 1e3 * np.multiply(
            unturned.shift_fov, views[0].work.plan.where.protocol.recon.fov_m
        )
        return (
            f"{start} shifted by {read_mm:.0f} mm along read and {phase_mm:.0f} mm along phase; if the head "
            "has moved, scan a new map, and otherwise check --fov-shift, --fieldmap-offset and the table"
        )
    # A first volume of noise alone, which fills the FOV, says nothing of the map.
    if present < LEAST_R and object_mask(views[0].image(0)).mean() < 0.98:
        return f"{start} hardly alike; check that the map is from this examination"
    return None


def _better_centring(views: list[View], references: Real, present: float) -> str | None:
    """Return a value of ``--fov-shift`` that clearly fits better than the present one."""
    where = views[0].work.plan.where
    if (
        len(k := where.trajectory.nominal_k) != len(views[0].times_s)
        or np.abs(offset_fov(where)).max() < _LEAST_SHIFT_FOV
    ):
        return None
    matches, missed = {}, missed_k(where.trajectory)
    for read, phase in (("none", "none"), ("none", "applied"), ("applied", "none"), ("applied", "applied")):
        change = k * [read == "none", phase == "none"] - missed
        images = [view.image_with(1, phasor(change @ offset_fov(view.work.plan.where))) for view in views]
        value = read if read == phase else f"{read},{phase}"
        matches[value] = next(placements(np.array(images), references)).match_unshifted
    value = max(matches, key=matches.__getitem__)
    return value if _beats(matches[value], present) else None


def _beats(match: float, present: float) -> bool:
    return match > _LEAST_MATCH and match > present + min(_BETTER, (1 - present) / 2 + 0.005)


def doubts(views: list[View]) -> Iterator[str]:
    """Yield the warning about these slices, if there is clear evidence for one."""
    if not views:
        return
    if text := misplacement(views):
        yield text
    elif max(view.most_turns for view in views) > _MATTERS_TURNS:
        given, none, opposite = (np.mean([view.edge_r(sign) for view in views]) for sign in (1, 0, -1))
        if max(none, opposite) > max(given + CLEARLY, LEAST_R):
            remedy = "reverse --fieldmap-sign" if opposite > none else "test its offset with rtcorr check"
            yield (
                f"the field map makes the images match its magnitude worse (edge correlation {given:.2f}, "
                f"against {none:.2f} without it and {opposite:.2f} with the opposite sign); {remedy}"
            )


class SelfCheck:
    """The sink that checks the first few volumes for which plans were made, on a thread of its own."""

    def __init__(self, run: RunContext, verdict: Callable[[bool], None] = lambda passed: None) -> None:
        self._warn, self._map, self._verdict = run.warn, run.setup.fieldmap, verdict
        self._run_map = run.maps
        self._works: dict[int | None, Work] = {}
        self._repetition: int | None = None
        self._checks_left = _MOST_CHECKS if self._map and self._map.magnitude is not None else 0
        self._thread = ThreadPoolExecutor(1, "rtcorr-self-check")

    def __call__(self, result: Result) -> None:
        work = result.work
        if work.blank.repetition != self._repetition:
            self._repetition = work.blank.repetition
            self._start()
        # An image that was stored before a restart is checked too, since its check may have been cut off.
        whole = work.chain and result.image.data.size and not (work.blended or result.image.doubt)
        if work.new_plan and whole and self._checks_left:
            self._works.setdefault(work.blank.slice, work)

    def finish(self) -> None:
        """Check what is left, and wait for the warnings."""
        self._start()
        self._thread.shutdown()

    def _start(self) -> None:
        works, self._works = list(self._works.values()), {}
        if works and self._map and self._map.magnitude is not None and self._map.affine is not None:
            self._checks_left -= 1
            affine = (self._run_map or self._map).affine  # The map may have been registered.
            assert affine is not None
            self._thread.submit(self._check, works, self._map.magnitude, affine)

    def _check(self, works: list[Work], reference: Real, affine: Real) -> None:
        try:
            for text in (found := list(doubts(seen := views(works, reference, affine)))):
                self._warn(text)
            if seen:
                self._verdict(not found)
        except Exception as error:  # The images are not touched by this, so the run goes on.
            self._warn(f"the run could not check itself against the map ({printable(repr(error), 100)})")
