"""Ways to make a problem smaller before any method is chosen: fewer coils, and less phase for the basis."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtcorr.coils.compression import MOST_LOST, Mixer, Modes
from rtcorr.recon.problem import Problem
from rtcorr.recon.recipe import Recipe
from rtcorr.recon.request import Request
from rtcorr.runtime.simd import LANES

# Compression keeps the signal and changes the noise, by the share of the weights that it drops. That share
# may be this multiple of the tolerance, which costs a fifth of it in an image with this much noise.
_RESIDUAL_SHARE = 4.0
_NOISE = 0.05
# The terms that a block of weak virtual coils goes without may cost this fraction of the tolerance.
_BLOCK_SHARE = 0.25
# A plane is worth folding into the trajectory if that saves so many turns, and so about as many terms.
_WORTHWHILE_TURNS = 0.7
# A term's energy is summed over one in so many samples.
_EVERY = 7


def compress(problem: Problem, request: Request) -> tuple[Problem, Mixer | None, float]:
    """Return the problem with as few virtual coils as will do, what makes them, and the error of that."""
    if problem.combination and request.coil_shortcuts:
        modes = Modes.of(problem.combination, problem.mask)
        if count := modes.needed(_RESIDUAL_SHARE * request.tolerance):
            mixer = Mixer(modes.vectors[:count], modes.lost[count].copy())
            return problem.with_coils(modes.keep(count)), mixer, modes.residual(count) * _NOISE
    return problem, None, 0.0


def shorten_terms(recipe: Recipe) -> Recipe:
    """Return the recipe with its weak terms applied to the strong virtual coils only, where that will do.

    A coil that holds the share s of a pixel's weights gives it s of its signal and √s of its noise. So a
    helmet's many weak virtual coils need less accuracy than its few strong ones. What they miss counts as
    lost, as in `compress`, and the same limit holds for the sum.
    """
    problem, basis, request = recipe.problem, recipe.basis, recipe.request
    per_coil = recipe.route == "per term" or not recipe.bands
    if not (recipe.mixer and problem.combination and basis and per_coil):
        return recipe
    if basis.method != "svd" or request.levels:
        return recipe
    target, mask = problem.target, problem.mask
    temporal = basis.temporal(target.phase.time_courses[:, ::_EVERY])
    energies = np.abs(basis.spatial()[:, mask]) ** 2 * (np.abs(temporal) ** 2 @ target.sample_weights[::_EVERY])[:, None]
    order = np.argsort(-energies.sum(axis=1))
    # missed[n, pixel] is the share of the energy that the n strongest terms miss.
    missed = np.cumsum(np.vstack([0 * energies[:1], energies[order[::-1]]]), axis=0)[::-1]
    missed /= np.maximum(missed[0], 1e-30)
    shares = np.sum(np.abs(problem.combination.smooth[:, mask].reshape(-1, LANES, mask.sum())) ** 2, axis=1)
    lost, errors = recipe.mixer.lost.copy(), [recipe.error]
    reach, terms = np.ones(basis.terms, int), 1
    for share in shares[:0:-1]:
        error = np.sqrt(missed @ (share**2 + _NOISE**2 * share) / share.size)
        allowed = (error <= _BLOCK_SHARE * request.tolerance) & (np.max(lost + share * missed, axis=1) <= MOST_LOST)
        allowed[-1] = True
        terms = max(terms, int(np.argmax(allowed)))
        reach[order[:terms]] += 1
        lost += share * missed[terms]
        errors.append(error[terms])
    return replace(recipe, reach=tuple(reach.tolist()), error=float(np.linalg.norm(errors)))


def precorrections(problem: Problem, request: Request) -> Iterator[Problem]:
    """Yield the ways to split the phase that are worth trying, the likelier first."""
    linear, given = replace(problem, precorrection="linear"), request.precorrection
    # Lines would leave their lattice, and a count of levels is of the map as it is.
    if given == "auto" and not (problem.sampling.lines or request.levels):
        before, after = (np.ptp(p.split.rest_hz[p.mask]) for p in (problem, linear))
        if (before - after) * np.ptp(problem.sampling.times_s) >= _WORTHWHILE_TURNS:
            yield linear
    yield problem if given in ("auto", "centre") else replace(problem, precorrection=given)
