"""Ways to make a problem smaller before any method is chosen: fewer coils, and less phase for the basis."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtcorr.coils.compression import Mixer, Modes
from rtcorr.recon.problem import Problem
from rtcorr.recon.request import Request

# Compression keeps the signal and changes the noise, by the share of the weights that it drops. That share
# may be this multiple of the tolerance, which costs a fifth of it in an image with this much noise.
_RESIDUAL_SHARE = 4.0
_NOISE = 0.05
# A plane is worth folding into the trajectory if that saves so many turns, and so about as many terms.
_WORTHWHILE_TURNS = 0.7


def compress(problem: Problem, request: Request) -> tuple[Problem, Mixer | None, float]:
    """Return the problem with as few virtual coils as will do, what makes them, and the error of that."""
    if problem.combination and request.coil_shortcuts:
        modes = Modes.of(problem.combination, problem.mask)
        if count := modes.needed(_RESIDUAL_SHARE * request.tolerance):
            mixer = Mixer(modes.vectors[:count])
            return problem.with_coils(modes.keep(count)), mixer, modes.residual(count) * _NOISE
    return problem, None, 0.0


def precorrections(problem: Problem, request: Request) -> Iterator[Problem]:
    """Yield the ways to split the phase that are worth trying, the likelier first."""
    linear, given = replace(problem, precorrection="linear"), request.precorrection
    # Lines would leave their lattice, and a count of levels is of the map as it is.
    if given == "auto" and not (problem.sampling.lines or request.levels):
        before, after = (np.ptp(p.split.rest_hz[p.mask]) for p in (problem, linear))
        if (before - after) * np.ptp(problem.sampling.times_s) >= _WORTHWHILE_TURNS:
            yield linear
    yield problem if given in ("auto", "centre") else replace(problem, precorrection=given)
