"""Correcting the frames of one slice, with what its first frame showed of coils, object and ghost."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import binary_dilation

from rtcorr.coils.combination import Combination, root_sum_of_squares
from rtcorr.coils.sensitivities import estimate_sensitivities
from rtcorr.fields.b0 import confirmed_detail, epi_jacobian
from rtcorr.fields.fieldmap import SliceField
from rtcorr.pipeline.encoding import Encoding
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.shots import Context
from rtcorr.recon.choice import Request, rough_route
from rtcorr.recon.ghost import NavigatorFit, turns_from_images
from rtcorr.recon.plans import Plan, rendering_of, run
from rtcorr.recon.problem import Problem
from rtcorr.recon.routes import Route, Turns
from rtcorr.runtime.arrays import Array, Bool, Complex, Real
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import centre_mm, directions
from rtcorr.scan.rendering import Rendering
from rtcorr.scan.smoothing import object_mask, without_corners

# The mask is this fraction of the FOV wider than the object, which may move.
_MARGIN = 1 / 32


class Unpacker:
    """Turns one slice's frames into samples, and the factors that remove their ghost."""

    def __init__(self, encoding: Encoding, affine: Real, first: Frame, context: Context) -> None:
        self.encoding = encoding
        sampling, space, mode = encoding.sampling, context.protocol.recon, context.settings.ghost_correction
        offset_fov = 1e-3 * directions(affine)[:2] @ centre_mm(affine, space.matrix) / space.fov_m
        self._factors = encoding.factors(offset_fov)
        self._fit: NavigatorFit | None = None
        self._rest: Turns = None
        self._first: Turns = None
        self.ghost_correction = "none"
        """Where it comes from: ``navigators``, ``data`` or ``none``."""
        if mode == "none" or not sampling.lines or len(sampling.parts) != 2:
            return
        self.ghost_correction, start = "data", np.ones((2, 1), np.complex64)
        if mode == "auto":
            k = encoding.shift_k()
            fit = NavigatorFit(sampling, np.zeros(len(sampling.k)) if k is None else k[:, 0] * offset_fov[0])
            if (turns := fit(*encoding.navigators(first))) is not None:
                self._fit, start, self.ghost_correction = fit, turns, "navigators"
            elif first.navigators:
                context.warn(
                    "the navigators are not three alternating lines, so the ghost is fitted to the data"
                )
        # What navigators miss is fitted to the first frame alone, so that it adds nothing to the time course.
        data, route = encoding.samples(first, self._factors), self.rough_route(None)
        forward, backward = (
            route.coil_images(data, 1, start * only[:, None]).copy() for only in np.eye(2, dtype="f")
        )
        self._rest = turns_from_images(forward, backward, search=self._fit is None)
        self._first = self._rest * start

    def __call__(self, frame: Frame) -> tuple[Complex, Turns]:
        turns = self._fit(*self.encoding.navigators(frame)) if self._fit else None
        turns = self._first if turns is None or self._rest is None else turns * self._rest
        return self.encoding.samples(frame, self._factors), turns

    def rough_route(self, field_hz: Real | None) -> Route:
        """Return a route to each coil's image, roughly corrected if a field is given."""
        matrix = self.encoding.sampling.matrix
        field_hz = np.zeros(matrix) if field_hz is None else field_hz
        return rough_route(Problem(self.encoding.sampling, field_hz, np.ones(matrix, bool), None))

    def coil_images(self, frame: Frame, field_hz: Real | None) -> Complex:
        """Return a frame's images [coil, x, y] by `rough_route`."""
        data, turns = self(frame)
        return self.rough_route(field_hz).coil_images(data, 1, turns).copy()


@dataclass(frozen=True, slots=True, eq=False)
class Calibration:
    """What a slice's first frame shows. It holds for the whole run."""

    combination: Combination | None
    magnitude: Real
    """Zero outside the object."""
    mask: Bool
    """Where accuracy matters."""
    jacobian_detail: float = 1.0
    """As in `rtcorr.fields.b0.epi_jacobian`."""

    @staticmethod
    def measure(
        unpacker: Unpacker, frame: Frame, field: SliceField | None, settings: Settings
    ) -> "Calibration":
        images = unpacker.coil_images(frame, field.field_hz if field else None)
        images /= np.abs(images).max() or 1
        magnitude = root_sum_of_squares(images)
        inside = object_mask(magnitude)
        if not inside.any():
            return Calibration(None, np.ones_like(magnitude), np.ones_like(inside))
        if not unpacker.encoding.sampling.lines:
            inside = without_corners(inside)
        mask = binary_dilation(inside, iterations=max(round(_MARGIN * max(inside.shape)), 1))
        if field and field.known.mean() < 0.9:
            mask |= field.known  # The map's own mask holds what has dropped out of this image.
        combination = None
        if len(images) > 1 and settings.coil_combination == "adaptive":
            combination = Combination.from_smooth(estimate_sensitivities(images, inside))
        detail, seconds_per_ky = 1.0, unpacker.encoding.sampling.seconds_per_ky
        if field and seconds_per_ky and settings.jacobian == "auto":
            detail = confirmed_detail(magnitude, epi_jacobian(field.field_hz, seconds_per_ky))
        return Calibration(combination, magnitude * inside, mask, detail)


def request_of(settings: Settings) -> Request:
    """Return what the settings ask of a plan."""
    return Request(
        settings.method, settings.levels, settings.tolerance, settings.level_spacing, settings.coil_shortcuts
    )


class SliceCorrector:
    """One slice's plan for one encoding and position."""

    def __init__(
        self, unpacker: Unpacker, field: SliceField | None, calibration: Calibration, settings: Settings
    ) -> None:
        self.unpacker = unpacker
        sampling = unpacker.encoding.sampling
        field_hz = field.field_hz if field else np.zeros(sampling.matrix)
        problem = Problem(
            sampling, field_hz, calibration.mask, calibration.combination, calibration.jacobian_detail
        )
        self.calibration, self.field_hz = calibration, field_hz
        self.plan = Plan(problem, request_of(settings), calibration.magnitude)

    @cached_property
    def rendering(self) -> Rendering:
        return rendering_of(self.plan)

    def uncorrected(self, frame: Frame) -> Array:
        """Return a frame's image as it would be with no field map."""
        data, turns = self.unpacker(frame)
        return self._plain_route(data, 1, turns)

    @cached_property
    def _plain_route(self) -> Route:
        sampling, calibration = self.unpacker.encoding.sampling, self.calibration
        return rough_route(
            Problem(sampling, np.zeros(sampling.matrix), calibration.mask, calibration.combination)
        )

    def __call__(self, frame: Frame, threads: int) -> Array:
        data, turns = self.unpacker(frame)
        return run(self.plan, data, threads, turns)
