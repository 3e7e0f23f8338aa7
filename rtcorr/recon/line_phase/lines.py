"""A Cartesian frame as a function of one phase per line."""

import numpy as np
from scipy import fft

from rtcorr.recon.line_phase.coils import strongest_mixes
from rtcorr.recon.line_phase.sparsity import channels
from rtcorr.runtime.arrays import Bool, Complex, Real
from rtcorr.runtime.jit import kernel

# Lines fade towards the ends, or the cost would bend the outer ones' phases to hide the ringing at edges.
_TAPER_RAD = 1.2
_BANDS = 12
_HIGHEST_SNR = 1000.0
# The power of a row with signal, over the noise's.
_OCCUPIED = 1.5


class LineImages:
    """The acquired lines of `kspace` [coil, read, phase], transformed along read, in units of the noise.

    Images are [row, column], in FFT order. Virtual coils are stacked as further rows, and rows of noise alone
    are left out: no line phase changes a row's energy. The object's mean phase slopes are removed.
    At most `most_rows` samples of each line are used, from around the echo. Without `oversampling` along
    phase the first and last lines are neighbours, and the cost favours edges that fall on whole pixels.
    """

    def __init__(self, kspace: Complex, most_rows: int, oversampling: float) -> None:
        self.acquired = np.flatnonzero(kspace.any((0, 1)))
        """Indices of the lines that are not all zero."""
        read = np.flatnonzero(kspace.any((0, 2)))
        data = kspace[:, read[0] : read[-1] + 1, self.acquired]
        data = np.tensordot(strongest_mixes(data.reshape(len(data), -1)), data, 1)
        power = data.real**2 + data.imag**2
        noise = _corner_power(power)
        size = min(data.shape[1], most_rows)
        centre = _centre(power.sum((0, 2)))
        first = int(np.clip(centre - size // 2, 0, data.shape[1] - size))
        hybrid = fft.ifft(np.roll(data[:, first : first + size], first - centre, 1), axis=1, norm="ortho")
        hybrid = hybrid.reshape(-1, len(self.acquired))
        power = hybrid.real**2 + hybrid.imag**2
        row_power = power.mean(1)
        noise = max(min(noise, float(row_power.min())), float(row_power.max()) / _HIGHEST_SNR**2)
        occupied = row_power > noise * max(_OCCUPIED, 1 + 6 / np.sqrt(len(self.acquired)))
        kept = np.convolve(np.pad(occupied, 2, "wrap"), np.ones(5), "valid") > 0

        self.hybrid: Complex = hybrid[kept] / np.float32(np.sqrt(noise))
        """Shape [row, line]."""
        self.read_fov = np.flatnonzero(kept) % size / size
        """Each row's position."""
        self.energy: Real = np.maximum(power[kept].sum(0, np.float64) / noise - kept.sum(), 0)
        """Each line's energy, less the noise's."""
        self.strong: Bool = self.energy > size
        """The lines with more signal than noise."""
        self.k = self.acquired - self.acquired[_centre(power.sum(0))]
        """Each line's distance from the echo's, in cycles/FOV."""
        self.columns = int(fft.next_fast_len(int(oversampling * (np.ptp(self.k) + 1)), real=True))
        self._slots = self.k % self.columns
        self._spectrum = np.zeros((len(self.hybrid), self.columns), np.complex64)
        taper = np.cos(_TAPER_RAD * np.interp(self.k, self.k[[0, -1]], (-1, 1))) ** 2
        self.weights: Real = taper**2 / np.mean(taper**2)
        """The factor on each line's power in `image`."""
        self._spectrum[:, self._slots] = self.hybrid * np.sqrt(self.weights, dtype=np.float32)

    def image(self, phases_rad: Real) -> Complex:
        """Return the image with `phases_rad` [line] removed."""
        return np.asarray(fft.ifft(self._spectrum * self._turns(phases_rad), norm="ortho", overwrite_x=True))

    def resample(self, mask: Bool) -> Bool:
        """Return a centred `mask` [read, phase] on the grid of `image`."""
        positions = (self.read_fov, np.arange(self.columns) / self.columns)
        indices = (
            (np.rint(r * n).astype(int) + n // 2) % n for r, n in zip(positions, mask.shape, strict=True)
        )
        return mask[np.ix_(*indices)]

    def curvature(self, image: Complex, weights: Real) -> Real:
        """Return a positive definite Hessian [line, line] for Σ weights·|channels(image)|².

        Nearby lines are joined by springs, −2 Re Σ_rows conj(d_k) d_l W_(l−k), where d and W are the
        transforms of the channels and of `weights`.
        """
        bands = min(_BANDS, self.columns // 2)
        spectra = fft.fft(channels(image).reshape(-1, self.columns), norm="ortho")
        spectra = spectra[:, np.arange(self.k[0], self.k[-1] + 1) % self.columns]
        couplings = fft.ihfft(weights.reshape(-1, self.columns))[:, : bands + 1]
        parts = (np.ascontiguousarray(part) for part in (spectra.real, spectra.imag, couplings))
        springs = _springs(*parts)[np.ix_(*[self.k - self.k[0]] * 2)]
        return np.asarray(np.diag(springs.sum(0) + 1.0) - springs)

    def _turns(self, phases_rad: Real) -> Complex:
        turns = np.zeros(self.columns, np.complex64)
        turns[self._slots] = np.exp(-1j * phases_rad)
        return turns

    def gradient(self, phases_rad: Real, slope: Complex) -> Real:
        """Return ∂cost/∂φ_k = 2 Im Σ_rows d_k·conj(FFT slope)_k, for `slope` = ∂cost/∂conj(image)."""
        spectrum = fft.fft(slope, norm="ortho", overwrite_x=True)
        np.conjugate(spectrum, out=spectrum)
        spectrum *= self._spectrum
        return np.asarray(2 * (spectrum.sum(0)[self._slots] * np.exp(-1j * phases_rad)).imag)


def _corner_power(power: Real) -> float:
    """Return the noise's variance, from the corners of k-space [coil, read, phase]."""
    read, phase = (np.r_[: n // 8 + 1, -(n // 8) - 1 : 0] for n in power.shape[1:])
    return float(np.median(power[:, read[:, None], phase]) / np.log(2))


def _centre(energy: Real) -> int:
    """Return the index around which `energy` gathers."""
    weights = (energy / energy.max()) ** 2
    return round(float(weights @ np.arange(len(energy)) / weights.sum()))


@kernel
def _springs(real: Real, imag: Real, couplings: Complex) -> Real:
    rows, lines = real.shape
    springs = np.zeros((lines, lines))
    for band in range(1, couplings.shape[1]):
        total = np.zeros(lines, np.float32)
        for x in range(rows):
            a, b, c, d, w = real[x], imag[x], real[x, band:], imag[x, band:], couplings[x, band]
            for k in range(lines - band):
                total[k] += (a[k] * c[k] + b[k] * d[k]) * w.real - (a[k] * d[k] - b[k] * c[k]) * w.imag
        for k in range(lines - band):
            springs[k, k + band] = springs[k + band, k] = max(-2.0 * total[k], 0.0)
    return springs
