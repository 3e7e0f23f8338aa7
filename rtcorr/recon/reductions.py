"""Ways to make a problem smaller: fewer coils, fewer terms, less phase."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rtcorr.bases.basis import Basis
from rtcorr.coils.compression import MOST_LOST, Mixer, Modes, of_fewer
from rtcorr.recon.problem import Problem
from rtcorr.recon.recipe import Recipe
from rtcorr.recon.request import Request
from rtcorr.runtime.arrays import Int, Real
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


def strongest_coils(recipe: Recipe, count: int) -> Problem:
    """Return the recipe's problem with only so many virtual coils."""
    problem, coils = recipe.problem, recipe.problem.combination
    assert coils
    if recipe.mixer:
        return problem.with_coils(of_fewer(coils.smooth[:count].copy(), coils.after))
    return problem.with_coils(Modes.of(coils, problem.mask).keep(count))


def sortable(recipe: Recipe) -> bool:
    """Return whether its coils are several blocks in order of strength, or are worth mixing to be so."""
    if recipe.mixer:
        return recipe.mixer.modes > LANES
    return recipe.request.coil_shortcuts and len(recipe.problem.coils) > 2 * LANES


def spare_weak_coils(recipe: Recipe) -> Recipe:
    """Return the recipe with its weak terms applied to the strong virtual coils alone, where that will do.

    Coils that hold the share s of a pixel's weights give it s of its signal and √s of its noise. So a
    helmet's many weak virtual coils need less accuracy than its few strong ones. What their terms miss counts
    as lost, as in `compress`, and the same limit holds for the sum.
    """
    problem, basis, mixer, tolerance = recipe.problem, recipe.basis, recipe.mixer, recipe.request.tolerance
    combines_first = recipe.route == "timing map" and recipe.bands
    if combines_first or not (basis and problem.combination and sortable(recipe)):
        return recipe
    truncates, coils = basis.method == "svd" and not recipe.request.levels, problem.combination
    if not mixer and (truncates or recipe.route == "strong per term"):
        modes = Modes.of(coils, problem.mask).in_fours()
        mixer, coils = Mixer(modes.vectors, modes.lost[-1].copy()), modes.keep(len(modes.vectors))
        recipe = replace(recipe, problem=problem.with_coils(coils), mixer=mixer)
    if not (mixer and truncates):
        return recipe
    order, missed = _strongest_terms(problem, basis)
    shares = np.sum(np.abs(coils.smooth[:, problem.mask].reshape(-1, LANES, len(mixer.lost))) ** 2, axis=1)
    lost, error, reach, terms = mixer.lost, recipe.error, np.ones(basis.terms, int), 1
    for share in shares[:0:-1]:
        # Each of these is by the number of terms that this block gets.
        errors = np.sqrt(missed @ (share**2 + _NOISE**2 * share) / share.size)
        allowed = (errors <= _BLOCK_SHARE * tolerance) & (np.hypot(errors, error) <= tolerance)
        allowed &= np.max(lost + share * missed, axis=1) <= MOST_LOST
        terms = max(terms, int(np.sum(~allowed[:-1])))
        reach[order[:terms]] += 1
        lost, error = lost + share * missed[terms], float(np.hypot(error, errors[terms]))
    return replace(recipe, reach=tuple(reach.tolist()), error=error)


def _strongest_terms(problem: Problem, basis: Basis) -> tuple[Int, Real]:
    """Return the terms by strength, and the share [n, masked pixel] of the energy that the first n miss."""
    temporal = basis.temporal(problem.split.rest.time_courses[:, ::_EVERY])
    in_time = np.abs(temporal) ** 2 @ problem.target.sample_weights[::_EVERY]
    energies = np.abs(basis.spatial()[:, problem.mask]) ** 2 * in_time[:, None]
    order = np.argsort(-energies.sum(axis=1))
    missed = np.cumsum(np.pad(energies[order], ((0, 1), (0, 0)))[::-1], axis=0)[::-1]
    return order, missed / np.maximum(missed[0], 1e-30)


def precorrections(problem: Problem, request: Request) -> Iterator[Problem]:
    """Yield the ways to split the phase that are worth trying, the likelier first."""
    linear, given = replace(problem, precorrection="linear"), request.precorrection
    # Lines would leave their lattice, and a count of levels is of the map as it is.
    if given == "auto" and not (problem.sampling.lines or request.levels):
        before, after = (np.ptp(p.split.rest_hz[p.mask]) for p in (problem, linear))
        if (before - after) * np.ptp(problem.sampling.times_s) >= _WORTHWHILE_TURNS:
            yield linear
    yield problem if given in ("auto", "centre") else replace(problem, precorrection=given)
