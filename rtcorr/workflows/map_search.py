"""Finding a field map's sign and offset, against an undistorted image."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from rtcorr.analysis.masks import object_mask
from rtcorr.analysis.quality import edge_correlation
from rtcorr.coils.combination import root_sum_of_squares
from rtcorr.fieldmaps.fieldmap import voxel_positions
from rtcorr.pipeline.setup import RunContext
from rtcorr.pipeline.work import Work
from rtcorr.recon.recipe import rough_route
from rtcorr.runtime.arrays import Bool, Real, phasor
from rtcorr.runtime.errors import InputError

_SLICES = 3
_WRAPS = (0, 1, -1, 2, -2)
# Without a known wrap, offsets are scanned this far, or for this many steps if that is less.
_WIDEST_HZ = 1100.0
_MOST_STEPS = 20


@dataclass(frozen=True, slots=True)
class Candidate:
    """One reading of the map, and how well it restores the reference's edges."""

    sign: int
    """0 for no correction at all."""
    offset_hz: float
    edge_r: float


class _View:
    """One slice, to be corrected with each reading of its map."""

    def __init__(self, work: Work, map_hz: Real, reference: Real, covered: Bool) -> None:
        self._reference = reference
        self._region = ndimage.binary_dilation(object_mask(reference), iterations=5) & covered
        samples, problem = work.samples(), work.plan.problem
        self._data, self._ghost = samples.values().copy(), samples.ghost
        self.times_s = problem.sampling.times_s
        self._routes = {n: rough_route(problem.sampling, n * map_hz, problem.terms) for n in (1, -1, 0)}

    def edge_r(self, sign: int, offset_hz: float) -> float:
        # A uniform field is undone by demodulating the samples, so one route serves every offset.
        images = self._routes[sign].coil_images(self._data * phasor(offset_hz * self.times_s), 1, self._ghost)
        return edge_correlation(root_sum_of_squares(images), self._reference, self._region)


def search_map(
    works: list[Work], run: RunContext, reference: Real, affine: Real, wrap_hz: float | None
) -> list[Candidate]:
    """Return candidates: the present settings, no correction, then the others.

    The offsets are whole wraps of the map. If its wrap is unknown, the best offset is searched for.
    Sharpness would be no guide: on EPI it can prefer the wrong sign.
    """
    assert run.maps
    settings, drift_hz, found = run.settings, run.maps.drift_hz, []
    for work in works:
        at = voxel_positions(affine, work.blank.affine, run.protocol.recon.matrix)
        field_hz = work.plan.where.field_hz
        covered = np.all((at >= -0.5) & (at <= np.reshape(reference.shape, (3, 1, 1)) - 0.5), axis=0)
        image = ndimage.map_coordinates(reference, at, order=1, mode="nearest") * covered
        if field_hz is not None and image.any():
            map_hz = settings.fieldmap_sign * (field_hz - drift_hz - settings.fieldmap_offset)
            found.append((work, map_hz, image, covered))
    if not found:
        raise InputError("the reference image covers none of the slices; give one from this examination")
    views = [_View(*parts) for parts in sorted(found, key=lambda parts: -parts[2].sum())[:_SLICES]]

    def judge(sign: int, offset_hz: float) -> Candidate:
        scores = [view.edge_r(sign, (offset_hz + drift_hz) * abs(sign)) for view in views]
        return Candidate(sign, offset_hz, float(np.mean(scores)))

    def best_offset(sign: int) -> Candidate:
        # One step is a quarter turn over the readout.
        step_hz = min(0.25 / (np.abs(views[0].times_s).max() or 1), _WIDEST_HZ)
        steps, best = min(int(_WIDEST_HZ / step_hz), _MOST_STEPS), judge(sign, 0.0)
        for _ in range(3):
            offsets_hz = {round(float(best.offset_hz + n * step_hz)) for n in range(-steps, steps + 1)}
            best = max((judge(sign, hz) for hz in sorted(offsets_hz)), key=lambda candidate: candidate.edge_r)
            step_hz, steps = step_hz / 3, 2
        return best

    candidates = [judge(settings.fieldmap_sign, settings.fieldmap_offset), judge(0, 0.0)]
    if wrap_hz:
        candidates += [judge(sign, round(wraps * wrap_hz, 1)) for wraps in _WRAPS for sign in (1, -1)]
    else:
        candidates += [best_offset(1), best_offset(-1), judge(1, 0.0), judge(-1, 0.0)]
    return list(dict.fromkeys(candidates))
