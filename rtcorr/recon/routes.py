"""The routes from samples to a conjugate-phase image. All give the same scale and phase.

With C coils, L terms and B bands:

=================  ==========  ===========  ================================================
route              griddings   small FFTs   assumes
=================  ==========  ===========  ================================================
`CombineFirst`     C           L            a timing map; coil weights constant across the blur
`InBands`          C·B         L·B          the same, across a blur that is B times narrower
`CorrectEachCoil`  C           C·L          a timing map
`StrongPerTerm`    C − 4 + 4L  (C − 4)·L    a timing map for the weak virtual coils
`GridEachTerm`     C·L         0            nothing beyond the basis
`DirectSum`        0           0            nothing
=================  ==========  ===========  ================================================

Coils go in blocks of four. In the routes that cost C·L, a term may have a *reach*: the number of blocks,
from the first, to which it is applied.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy

from rtcorr.bases.basis import Basis
from rtcorr.coils.combination import project, root_sum_of_squares
from rtcorr.fourier.buffers import scratch, shared_sum
from rtcorr.fourier.gridding import Gridder
from rtcorr.recon.problem import Problem, band_centres_hz
from rtcorr.recon.segmented_fft import SegmentedFft
from rtcorr.runtime.arrays import Array, Complex, clear
from rtcorr.runtime.elementwise import multiply, multiply_add
from rtcorr.runtime.simd import LANES
from rtcorr.runtime.threads import share

GhostPhase = Complex | None
"""Unit phasors [part, x] for the images of an EPI's forward and reversed lines, which remove its ghost."""


def deghosted(images: Complex, ghost: GhostPhase, part: int) -> Complex:
    """Return a part's images[..., x, y] without the ghost."""
    return images if ghost is None else images * ghost[part, :, None]


def _deghost(images: Complex, ghost: GhostPhase, part: int) -> Complex:
    """The same in place."""
    if ghost is not None:
        images *= ghost[part, :, None]
    return images


class Route:
    """A callable from data[coil, sample] to a new image[x, y]."""

    name: str

    def __init__(self, problem: Problem, gain: float = 1.0) -> None:
        self._matrix = problem.sampling.matrix
        self._parts = range(len(problem.sampling.parts))
        self._factors = problem.pixel_factors / np.float32(gain)
        self._combination = problem.combination
        self._finish = self._factors * problem.combination.after if problem.combination else self._factors

    def __call__(self, data: Complex, threads: int = 1, ghost: GhostPhase = None) -> Array:
        if self._combination is None and len(data) > 1:
            return root_sum_of_squares(self.coil_images(data, threads, ghost))
        image = np.empty(self._matrix, np.complex64)
        self._combined(data, image, threads, ghost)
        multiply(image, self._finish, image)
        return image

    def coil_images(self, data: Complex, threads: int = 1, ghost: GhostPhase = None) -> Complex:
        """Return each coil's corrected image, in a buffer that this thread's next call reuses."""
        images = scratch("coils", len(data), *self._matrix)
        self._separate(data, images, threads, ghost)
        for image in images:
            multiply(image, self._factors, image)
        return images

    def _separate(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        """Write each coil's image, without the per-pixel factors. Routes that need a combination cannot."""
        raise NotImplementedError

    def _combined(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        """Write the weighted sum of the coils' images, without the per-pixel factors."""
        if self._combination is None:
            self._separate(data, out[None], threads, ghost)
        else:
            self._separate(data, images := scratch("coils", len(data), *self._matrix), threads, ghost)
            out[:] = project(self._combination.smooth, images)


class DirectSum(Route):
    """The yardstick. The two further sums of a spiral's Jacobian are taken as further coils."""

    name = "direct sum"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._sampling, self._waves = problem.sampling, problem.encoding_matrix()
        self._jacobian = problem.spiral_jacobian

    def _separate(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        if jacobian := self._jacobian:
            data = np.concatenate([data, *(data * course for course in jacobian.time_gradient)])
        sums = np.zeros((len(data) // len(out), *out.shape), np.complex64)
        for part, chosen in enumerate(self._sampling.parts):
            weighted = data[:, chosen] * self._sampling.weights[chosen]
            images = self._waves.select(slice(None), chosen).times(weighted.T, threads)
            sums += _deghost(images.T.reshape(sums.shape), ghost, part)
        out[:] = sums[0] + (np.sum(sums[1:] * jacobian.slopes_hz_per_fov[:, None], axis=0) if jacobian else 0)


class _Gridded(Route):
    def __init__(self, problem: Problem, gridder: Gridder, gain: float = 1.0, shift_hz: float = 0.0) -> None:
        super().__init__(problem, gain)
        self._gridder = gridder
        weights = problem.sample_weights(shift_hz)
        self._weights = [gridder.weights(part, weights) for part in self._parts]


class GridEachTerm(_Gridded):
    """Multiplies the samples by each b_l and grids them anew, so any timing is right."""

    name = "gridding per term"

    def __init__(self, problem: Problem, gridder: Gridder, basis: Basis, reach: Sequence[int] = ()) -> None:
        super().__init__(problem, gridder)
        self._basis, self._reach = basis, reach
        courses = problem.split.rest.time_courses
        self._modulators = [basis.modulator(gridder.arrange(part, courses)) for part in self._parts]
        self._coil_factors = gridder.factors(problem.coils.conj())

    def _separate(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        self._sum_terms(data, out, threads, ghost, combine=False)

    def _combined(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        self._sum_terms(data, out[None], threads, ghost, combine=True)

    def _sum_terms(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase, combine: bool) -> None:
        def add(terms: range, total: Complex) -> None:
            images = scratch("term", *out.shape)
            for part, modulate in enumerate(self._modulators):
                weights = scratch("weights", self._weights[part].size)
                for term in terms:
                    modulate(term, self._weights[part], weights)
                    if combine:
                        factors = self._coil_factors[: self._reach[term] if self._reach else None]
                        self._gridder.combine(part, data, weights, factors, images[0])
                    else:
                        self._gridder.separate(part, data, weights, images)
                    for image, target in zip(_deghost(images, ghost, part), total, strict=True):
                        self._basis.accumulate(term, image, target)

        shared_sum(add, self._basis.terms, threads, out)


class CorrectEachCoil(_Gridded):
    """Grids once, then corrects each coil's image with the timing map."""

    name = "timing map, coil by coil"

    def __init__(
        self, problem: Problem, gridder: Gridder, segmented_fft: SegmentedFft, reach: Sequence[int] = ()
    ) -> None:
        # The samples are demodulated too far by as much as the deblurring takes back.
        super().__init__(problem, gridder, segmented_fft.gain, -segmented_fft.shift_hz)
        self._segmented_fft, self._reach = segmented_fft, reach

    def _separate(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        if len(data) == 1:
            self.one_image(data, self._unit_factors, out[0], threads, ghost)
            return

        def add_blurred(own: int, block: int, values: Complex) -> None:
            # One timing map may serve all parts.
            for part in self._parts[own :: self._segmented_fft.parts]:
                along_x = None if ghost is None else ghost[part]
                self._gridder.add_block(part, data, block, self._weights[part], along_x, values)

        work = partial(self._segmented_fft.each_coil, add_blurred, reach=self._reach, out=out)
        share(work, -(-len(data) // LANES), threads)

    @cached_property
    def _unit_factors(self) -> Complex:
        return self._gridder.factors(np.ones((1, *self._matrix), np.complex64))

    def one_image(
        self, data: Complex, factors: Complex, out: Complex, threads: int, ghost: GhostPhase
    ) -> None:
        """Combine the coils with these factors, and correct the result."""
        inputs = self._segmented_fft.inputs()
        for part in self._parts:
            image = inputs[part] if part < len(inputs) else out
            self._gridder.combine(part, data, self._weights[part], factors, image, threads)
            _deghost(image, ghost, part)
            if image is out:
                inputs[0] += image
        self._segmented_fft(out, threads)


class CombineFirst(CorrectEachCoil):
    """Grids once, combines the coils, and corrects that one image with the timing map."""

    name = "timing map"

    def __init__(self, problem: Problem, gridder: Gridder, segmented_fft: SegmentedFft) -> None:
        super().__init__(problem, gridder, segmented_fft)
        self._coil_factors = gridder.factors(problem.coils.conj())

    def _combined(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        self.one_image(data, self._coil_factors, out, threads, ghost)


class StrongPerTerm(Route):
    """`GridEachTerm` for the first block of virtual coils, and `CorrectEachCoil` for the others.

    The first block holds most of the signal, so the timing map's error in the others counts for little.
    """

    name = "gridding per term, and a timing map for weak coils"

    def __init__(
        self, problem: Problem, gridder: Gridder, segmented_fft: SegmentedFft, reach: Sequence[int]
    ) -> None:
        super().__init__(problem)
        coils, gain = problem.combination, np.float32(segmented_fft.gain)
        assert coils
        strong = problem.with_coils(replace(coils, smooth=coils.smooth[:LANES]))
        weak = problem.with_coils(replace(coils, smooth=coils.smooth[LANES:] / gain))
        self._strong = GridEachTerm(strong, gridder, segmented_fft.basis)
        self._weak = CorrectEachCoil(weak, gridder, segmented_fft, [blocks - 1 for blocks in reach])

    def _combined(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        self._strong._combined(data[:LANES], out, threads, ghost)
        self._weak._combined(data[LANES:], weak := scratch("weak", *out.shape), threads, ghost)
        out += weak


class InBands(Route):
    """As `CombineFirst`, on data demodulated to each of a few frequencies.

    Each pixel interpolates between the two nearest, which cancels the first order of their errors.
    """

    def __init__(self, problem: Problem, gridder: Gridder, segmented_fft: SegmentedFft, bands: int) -> None:
        inside = problem.split.rest_hz[problem.mask]
        centres_hz = band_centres_hz(inside, bands)
        super().__init__(problem, segmented_fft.gain)
        self.name = f"timing map, in {bands} bands"
        self._routes = [CorrectEachCoil(problem, gridder, segmented_fft.shifted(-hz)) for hz in centres_hz]
        self._coil_factors = gridder.factors(problem.coils.conj())
        field_hz = np.clip(problem.split.rest_hz, inside.min(), inside.max())
        shares = scipy.interpolate.make_interp_spline(centres_hz, np.eye(bands), k=1)(field_hz)
        self._shares = list(np.ascontiguousarray(np.moveaxis(shares, -1, 0), np.complex64))

    def _combined(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        # Whole bands are shared out if that divides evenly, and otherwise each band's coils.
        outer = threads if len(self._routes) % threads == 0 else 1

        def add(bands: range, total: Complex) -> None:
            image = scratch("band", *out.shape)
            for band in bands:
                self._routes[band].one_image(data, self._coil_factors, image, threads // outer, ghost)
                multiply_add(image, self._shares[band], total)

        shared_sum(add, len(self._routes), outer, out)


class Uncorrected(_Gridded):
    """Gridding alone, for a field that is absent or uniform."""

    name = "gridding"

    def __init__(self, problem: Problem, gridder: Gridder) -> None:
        super().__init__(problem, gridder)
        self._coil_factors = gridder.factors(problem.coils.conj())

    def _separate(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        for part in self._parts:
            images = scratch("term", *out.shape) if part else out
            self._gridder.separate(part, data, self._weights[part], images, threads)
            _deghost(images, ghost, part)
            if part:
                out += images

    def _combined(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        clear(out)
        image = scratch("term", *out.shape)
        for part in self._parts:
            self._gridder.combine(part, data, self._weights[part], self._coil_factors, image, threads)
            out += _deghost(image, ghost, part)
