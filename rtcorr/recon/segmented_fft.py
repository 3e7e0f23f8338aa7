"""Conjugate phase on an image's own k-space grid: one forward FFT, then one inverse FFT per term."""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from rtcorr.bases.basis import Basis, modulator_of
from rtcorr.fourier import butterflies, fft, fftw, kernels
from rtcorr.fourier.buffers import scratch, shared_sum
from rtcorr.runtime.arrays import Complex, Int, Matrix, Real, clear, phasor
from rtcorr.runtime.elementwise import multiply, multiply_add
from rtcorr.runtime.jit import kernel
from rtcorr.runtime.simd import LANES
from rtcorr.runtime.threads import per_thread

REVISITED = "this trajectory visits the same k at different times, which a finished image cannot tell apart"
"""Why an image may have no timing map."""

# Pixels × terms below which handing work to another thread costs more than it saves.
_WORTH_SHARING = 200_000


class _Transform:
    """One thread's FFT, with its buffers."""

    def __init__(self, matrix: Matrix, axes: tuple[int, ...], *, inverse: bool) -> None:
        self.source, self.target = fftw.buffer(*matrix), fftw.buffer(*matrix)
        if len(axes) == 2:
            self.execute = fft.of_image(self.source, self.target, inverse=inverse)
        else:
            self.execute = fftw.transform(self.source, self.target, axes, inverse=inverse).execute


class _FourCoils:
    """One thread's inverse FFT of values[x, y, lane], in place, and the buffers round it."""

    def __init__(self, matrix: Matrix, axes: tuple[int, ...]) -> None:
        # Rows of 2ⁿ bytes would share a few cache sets.
        self.values = fftw.buffer(matrix[0], matrix[1] + 2, LANES)
        self.ones, self.tables = np.ones(matrix, np.complex64), list(fftw.buffer(3, *matrix))
        used = self.values[:, : matrix[1]]
        self._passes = [fft.of_lanes(used if axis else used.swapaxes(0, 1)) for axis in axes]

    def execute(self) -> None:
        for one in self._passes:
            one()


class SegmentedFft:
    """``out(r) = Σ_l c_l(r) IFFT[Σ_p b_l(t_p(k)) FFT[image_p]]``, times `gain`.

    Parameters
    ----------
    timing_maps
        t_p(k) for each part p, in the FFT's order: the basis's time courses, shape (term, x, y).
    axes
        The axes along which the times vary; only these are transformed.
    """

    def __init__(self, basis: Basis, timing_maps: Sequence[Real], axes: tuple[int, ...] = (0, 1)) -> None:
        self.basis = basis
        self._matrix = (timing_maps[0].shape[1], timing_maps[0].shape[2])
        self._axes = axes
        self._times_s, self.shift_hz = [courses[0] for courses in timing_maps], 0.0
        self._shifts: list[Complex] = []
        self.parts = len(timing_maps)
        self.gain = float(np.prod([self._matrix[axis] for axis in axes]))
        """The transforms are unscaled."""
        self._brief = np.prod(self._matrix) * basis.terms < _WORTH_SHARING
        in_one_kernel = self._brief and self.parts == 1 and len(axes) == 2 and fft.has_passes(self._matrix)
        self._tables = tables = basis.tables(timing_maps[0]) if in_one_kernel else []
        self._modulators = [modulator_of(tables)] if tables else list(map(basis.modulator, timing_maps))
        # Chebyshev's first term is constant in time, and needs no transform.
        constant = basis.method == "chebyshev" and np.all(basis.temporal(timing_maps[0][:, 0])[0] == 1)
        self._first = basis.spatial()[0] * np.float32(self.gain) if constant and self.parts == 1 else None

    def demodulate(self, turns: Sequence[Real]) -> None:
        """Have a phase undone that is uniform over the image, given on each part's k-space grid."""
        self._shifts = [phasor(part) for part in turns]

    def shifted(self, shift_hz: float) -> "SegmentedFft":
        """Return one that shares these tables, and undoes a uniform field as well."""
        other = copy.copy(self)
        other.demodulate([shift_hz * times_s for times_s in self._times_s])
        other.shift_hz = shift_hz
        return other

    def inputs(self) -> list[Complex]:
        """Return this thread's buffers, one per part, to fill with the blurred images."""
        return [self._transform(part).source for part in range(self.parts)]

    def __call__(self, out: Complex, threads: int = 1) -> None:
        """Correct what was put in `inputs`."""
        forward = [self._transform(part) for part in range(self.parts)]
        if skipped := self._first is not None and not (self._shifts or self._tables):
            multiply(forward[0].source, self._first, first_term := scratch("first term", *self._matrix))
        for transform in forward:
            transform.execute()
        for transform, shift in zip(forward, self._shifts, strict=False):
            transform.target *= shift
        if self._tables:
            self._sum_tables(forward[0].target, out)
            return
        first, *others = zip(self._modulators, (transform.target for transform in forward), strict=True)

        def add(terms: range, total: Complex) -> None:
            inverse = self._transform(None)
            for term in (skipped + later for later in terms):
                first[0](term, first[1], inverse.source)
                for modulate, spectrum in others:
                    modulate(term, spectrum, inverse.target)
                    inverse.source += inverse.target
                inverse.execute()
                self.basis.accumulate(term, inverse.target, total)

        shared_sum(add, self.basis.terms - skipped, 1 if self._brief else threads, out)
        if skipped:
            out += first_term

    def _sum_tables(self, spectrum: Complex, out: Complex) -> None:
        """Small terms take less time than the calls from Python would, so a kernel goes through them."""
        inverse = self._transform(None)
        passes = inverse.execute
        assert isinstance(passes, fft.Passes)
        clear(out)
        for table in self._tables:
            _add_terms(spectrum, *table, inverse.source, passes.passes, passes.steps, inverse.target, out)

    def each_coil(
        self,
        add_blurred: Callable[[int, int, Complex], None],
        blocks: range,
        reach: Sequence[int],
        out: Complex,
    ) -> None:
        """Correct some blocks of four coils, and write their images to out[coil, x, y].

        ``add_blurred(part, block, values)`` adds a block's images to values[x, y, lane]. Each term is
        applied to as many of the first blocks as its `reach`, or to all if that is empty.
        """
        assert not self._shifts
        shape = (self._matrix, self._axes)
        four = per_thread((_FourCoils, shape), lambda: _FourCoils(*shape))
        values, (spatial, *temporal) = four.values, four.tables[: 1 + self.parts]
        buffers = scratch("blocks", len(blocks), 1 + self.parts, *values.shape)
        work = [(block, total, spectra) for block, (total, *spectra) in zip(blocks, buffers, strict=True)]
        for block, total, spectra in work:
            clear(total)
            for part, spectrum in enumerate(spectra):
                clear(values)
                add_blurred(part, block, values)
                # Between two conjugations, the inverse FFT is the forward one.
                np.conjugate(values, out=values)
                four.execute()
                np.conjugate(values, out=spectrum)
        for term in range(self.basis.terms):
            clear(spatial)
            self.basis.accumulate(term, four.ones, spatial)
            for modulate, table in zip(self._modulators, temporal, strict=True):
                modulate(term, four.ones, table)
            for block, total, spectra in work:
                if reach and block >= reach[term]:
                    break
                for part, spectrum in enumerate(spectra):
                    kernels.multiply_lanes(spectrum, 0, temporal[part], part > 0, values)
                four.execute()
                kernels.multiply_lanes(values, 0, spatial, True, total)
        for block, total, _ in work:
            kernels.separate(total, 0, four.ones, out[block * LANES : (block + 1) * LANES])

    def correct(self, blurred: Complex, threads: int = 1) -> Complex:
        """Return a new image from one that has a single part, without the `gain`."""
        np.divide(blurred, np.float32(self.gain), out=self.inputs()[0])
        self(image := np.empty(self._matrix, np.complex64), threads)
        return image

    def _transform(self, part: int | None) -> _Transform:
        """Return the forward transform of a part, or the inverse one."""
        key = (_Transform, self._matrix, self._axes, part)
        return per_thread(key, lambda: _Transform(self._matrix, self._axes, inverse=part is None))


@kernel
def _add_terms(
    spectrum: Complex, temporal: Complex, spatial: Complex, source: Complex, passes: Int, steps: Int,
    target: Complex, out: Complex,
) -> None:  # fmt: skip
    """``out += Σ_l spatial[l] IFFT[temporal[l] spectrum]``. The passes lead from `source` to `target`."""
    for term in range(len(spatial)):
        multiply(spectrum, temporal[term], source)
        butterflies.run(passes, steps)
        multiply_add(target, spatial[term], out)
