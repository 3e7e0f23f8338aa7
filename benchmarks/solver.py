"""The iterative solver on one thread: beside its peers, Toeplitz embedding and the exact operator.

The frames are of the realistic head in its helmet. Each solver takes the fewest steps that come within a
twentieth of the error that rtcorr's default leaves, or else its best number. The peers get rtcorr's basis and
density weights. mri-nufft's operator is also run inside rtcorr's solver, to compare the operators.
seven_tesla.py has an accelerated protocol, and a live run.
"""

import measure  # isort: skip

from functools import partial

import numpy as np

import peers
import protocols
import rtcorr
from rtcorr.analysis.quality import image_error
from rtcorr.fourier import fftw
from rtcorr.fourier.direct import EncodingMatrix
from rtcorr.recon.operators import Operator
from rtcorr.recon.request import REGULARISATION
from rtcorr.recon.solvers import ConjugateGradients
from rtcorr.runtime.arrays import phasor
from rtcorr.simulate import trajectories

ITERATIONS = 6


class Borrowed(Operator):
    """A peer's signal model, for rtcorr's solver."""

    def __init__(self, problem, peer):
        super().__init__(problem)
        self._peer = peer

    def forward(self, image, *_):
        return self._peer.forward(image)

    def adjoint(self, data, *_):
        return self._peer.adjoint(data)


class Toeplitz:
    """``AᴴwA = Σ_l D_lᴴ T_l D_l``, with time segments fitted to the differences of frequency."""

    def __init__(self, problem, terms):
        sampling, size = problem.sampling, 2 * problem.sampling.matrix[0]
        field_hz, times_s = problem.fieldmap_hz, sampling.times_s
        spread_hz = np.quantile(field_hz[problem.mask], np.linspace(0, 1, 24))
        differences_hz, nodes_s = (
            np.subtract.outer(spread_hz, spread_hz).ravel(),
            np.linspace(0, times_s.max(), terms),
        )
        fit = np.linalg.lstsq(*(phasor(np.outer(differences_hz, t)) for t in (nodes_s, times_s)))[0]
        lags = np.array(np.meshgrid(*[np.fft.fftfreq(size) * 2] * 2, indexing="ij")).reshape(2, -1)
        kernels = EncodingMatrix(lags, sampling.k.T).times((fit * sampling.weights).T.astype(np.complex64))
        self._kernels = (np.fft.fft2(kernels.T.reshape(terms, size, size)) / size**2).astype(np.complex64)
        self._factors = (
            phasor(-field_hz * (nodes_s + sampling.centre_s)[:, None, None])[:, None]
            * problem.combination.smooth
        )
        self._back = self._factors.conj()
        self._image, self._spectrum = (fftw.buffer(len(self._factors[0]), size, size) for _ in range(2))
        self._there = fftw.transform(self._image, self._spectrum, (1, 2), inverse=False)
        self._home = fftw.transform(self._spectrum, self._image, (1, 2), inverse=True)

    def normal(self, image, _):
        total, part = 0, self._image[:, : len(image), : len(image)]
        for factors, back, kernel in zip(self._factors, self._back, self._kernels, strict=True):
            self._image.fill(0)
            np.multiply(factors, image, out=part)
            self._there.execute()
            self._spectrum *= kernel
            self._home.execute()
            total += np.einsum("cxy,cxy->xy", part, back)
        return total


def report(times, notes):
    for who, seconds in times.items():
        print(
            f"  {who:<26}{1e3 * seconds:9.1f} ms {seconds / times['rtcorr']:7.1f}×  {notes.get(who, '')}",
            flush=True,
        )


def against_peers(frame):
    ours = frame.plan(method="iterative", precorrection="centre")
    problem, data = ours._problem.with_coils(ours._combination), frame.kspace.reshape(frame.coils, -1)
    split, basis = problem.split, ours._basis
    terms = (
        basis.spatial() * problem.phase_at_centre,
        basis.temporal(split.rest.time_courses) * phasor(split.demodulation),
    )
    k, coils = problem.sampling.k, problem.combination.smooth

    def error(image):
        return image_error(image, frame.truth, frame.mask)

    def fewest_steps(solve):
        errors = {}
        for steps in (*range(1, 12), *range(12, 40, 3)):
            errors[steps] = error(solve(steps))
            if errors[steps] <= goal:
                break
        return min(errors, key=errors.get)

    goal = 1.05 * error(frame.plan(method="iterative")(frame.kspace))
    iterations = fewest_steps(lambda steps: frame.plan(method="iterative", iterations=steps)(frame.kspace))
    own = frame.plan(method="iterative", iterations=iterations)
    contenders = {"rtcorr": partial(own, frame.kspace)}
    for name, make in {"mri-nufft": peers.mri_nufft_cg, "SigPy": peers.sigpy_cg}.items():
        solve = partial(make(k, np.abs(problem.sampling.weights), coils, *terms), data)
        steps = fewest_steps(solve)
        contenders[f"{name}, {steps} steps"] = partial(solve, steps)
    operator = Borrowed(problem, peers.MriNufftOperator(k, coils, *terms))
    contenders["mri-nufft in our solver"] = partial(
        ConjugateGradients(problem, operator, iterations, REGULARISATION), data
    )
    print(f"{frame.name}; {own}")
    errors = {
        who: f"{image_error(solve(), frame.truth, frame.mask):.2%} error" for who, solve in contenders.items()
    }
    report(measure.race(contenders, 5), errors)
    print(f"  one pass leaves {image_error(frame.plan()(frame.kspace), frame.truth, frame.mask):.2%}")


def against_toeplitz(frame):
    ours = frame.plan(method="iterative", precorrection="centre")
    problem = ours._problem.with_coils(ours._combination)
    image, weights = frame.truth.astype(np.complex64), np.abs(problem.sampling.weights).astype(np.float32)
    exact, gridded = (
        frame.plan(method="iterative", basis=b, sensitivities=problem.combination.smooth)._route._operator
        for b in ("exact", "svd")
    )
    reference = exact.normal(image, weights)

    def error(operator):
        return np.linalg.norm((operator.normal(image, weights) - reference)[frame.mask]) / np.linalg.norm(
            reference[frame.mask]
        )

    toeplitz, count, found = peers.fewest_terms(partial(Toeplitz, problem), error, max(error(gridded), 0.005))
    print("One product with AᴴwA:")
    times = measure.race(
        {
            "rtcorr": partial(gridded.normal, image, weights),
            "Toeplitz": partial(toeplitz.normal, image, weights),
        }
    )
    report(times, {"rtcorr": f"{error(gridded):.2%} error", "Toeplitz": f"{found:.2%} error; {count} terms"})


def against_the_matrix():
    k, times_s = trajectories.spiral_out(128, 4, 5000), 0.02 + np.arange(5000) * 4e-6
    frame = protocols.BrainFrame("", k, times_s, 128, 8, 60, fine=1.25)
    # Eddy currents of second and third order, each of about 15 Hz at 10 cm.
    strengths = (
        2
        * np.pi
        * 15
        * np.random.default_rng(0).standard_normal(16)
        / np.repeat([np.inf, 1e-2, 1e-3], [4, 5, 7])
    )
    coefficients = np.tile(strengths * 0.03 * (1 - np.exp(-(times_s[:, None] - 0.02) / 0.03)) / 3, (4, 1, 1))
    coefficients[..., 1:3] = -2 * np.pi * k / frame.fov_m
    fields = [rtcorr.Harmonics(coefficients, fov_m=frame.fov_m)]
    fast, exact = (
        frame.plan(fields=fields, basis=basis, iterations=ITERATIONS) for basis in ("svd", "exact")
    )
    data = (fast.operator @ frame.truth.ravel()).reshape(8, 4, -1)
    print(f"128², 8 coils, third-order fields; {fast}")
    times = measure.race({"rtcorr": partial(fast, data)}, 5) | measure.race(
        {"on demand": partial(exact, data)}, 1
    )
    report(times, {"rtcorr": f"{image_error(fast(data), exact(data), frame.mask):.2%} from the other"})


def single_shot(coils):
    """A 64² spiral of 20 ms at TE 30 ms, in the 120 Hz of a slice of the realistic head and its helmet."""
    k, times_s = trajectories.spiral_out(64, 1, 5000), 0.03 + np.arange(5000) * 4e-6
    return protocols.BrainFrame(f"single-shot spiral, 64², {coils} coils", k, times_s, 64, coils, 120)


if __name__ == "__main__":
    for coils in (8, 32):
        against_peers(single_shot(coils))
    against_toeplitz(single_shot(8))
    against_the_matrix()
