"""Compiling or loading every kernel before the first frame needs it."""

from functools import partial

import numpy as np

from rtcorr.coils import signal
from rtcorr.coils.combination import Combination
from rtcorr.coils.sensitivities import estimate_sensitivities
from rtcorr.fourier import direct
from rtcorr.fourier.interpolation import KERNELS
from rtcorr.recon import thinning
from rtcorr.recon.line_phase import remove_line_phase
from rtcorr.recon.plans import plan
from rtcorr.recon.problem import Problem
from rtcorr.recon.tiles import Tiled
from rtcorr.recon.unwarping import Unwarping
from rtcorr.runtime.elementwise import demodulate
from rtcorr.trajectories.arrays import make_sampling

_PIXELS = 16


def warm_up() -> None:
    """Correct a tiny frame by each route."""
    radius = np.linspace(0, _PIXELS / 2, 400)
    angle = 2 * np.pi * radius
    k = np.stack([radius * np.cos(angle), radius * np.sin(angle)], -1)[None]
    matrix, times_s = (_PIXELS, _PIXELS), np.linspace(0, 5e-3, len(radius))
    field_hz = np.add.outer(np.arange(_PIXELS), np.sqrt(np.arange(_PIXELS)))
    for coils, sensitivities in ((1, None), (2, None), (8, np.ones((8, *matrix)))):
        make = partial(plan, k, times_s, matrix=matrix, fieldmap_hz=field_hz, sensitivities=sensitivities)
        for made in (make(method="svd", tolerance=1e-3), make(levels=4), make(method="exact")):
            made(np.ones((coils, 1, len(radius))))
        make(method="iterative", iterations=1)(np.ones((coils, 1, len(radius))))
    coil = Combination.from_smooth(np.ones((1, *matrix), np.complex64))
    problem = Problem(make_sampling(k, times_s, matrix, None), field_hz, np.ones(matrix, bool), coil)
    tiled = Tiled(problem, KERNELS[0], 0.01)
    tiled.forward(tiled.adjoint(tiled.thinned(np.ones((1, len(radius)), np.complex64))))
    signal.warm_up()
    thinning.warm_up()
    direct.warm_up()
    demodulate(line := np.ones(1, np.complex64), np.zeros(1, np.float32), 0.0, line)
    estimate_sensitivities(np.ones((2, *matrix), np.complex64), np.ones(matrix, bool))
    Unwarping(field_hz, 1)(field_hz)
    image = np.pad(np.ones((10, 12)), ((9, 13), (11, 9))) + 0.01 * np.random.default_rng(0).random((32, 32))
    remove_line_phase(np.fft.fftshift(np.fft.fft2(image)) * np.exp(0.5j * np.sin(np.arange(32) ** 2)))
