"""Time per frame on one thread, beside mri-nufft, SigPy and bare FFTs, within 0.6% of the direct sum."""

import measure  # isort: skip

import time
from dataclasses import replace
from functools import partial

import numpy as np

import peers
import protocols
from rtcorr.analysis.quality import image_error
from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.formats.mrd_header import parse_header
from rtcorr.fourier import fftw
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.recon.plans import build, search
from rtcorr.recon.problem import Problem
from rtcorr.recon.request import Request
from rtcorr.recon.trial import texture
from rtcorr.simulate.scanner import Scanner
from rtcorr.workflows.correct import correct_blocks

BOUND = 0.006


def bare_ffts(matrix, coils, terms):
    """One FFT per coil on a 1.25× grid, and one more than the terms at the image's size."""
    large, small = fftw.buffer(*(n * 5 // 4 for n in matrix)), fftw.buffer(*matrix)
    plans = [fftw.transform(a, fftw.buffer(*a.shape), (0, 1), inverse=True) for a in (large, small)]
    large[:] = small[:] = 0
    calls = [plans[0].execute] * coils + [plans[1].execute] * (terms + 1)
    return lambda: [call() for call in calls]


def compare(name, ours, plan, data, facts, error):
    contenders, notes = {"rtcorr": ours}, {"rtcorr": f"{error(ours()):.2%} error; {plan}"}
    assert error(ours()) <= BOUND
    for peer in (peers.mri_nufft, peers.sigpy):
        operator, terms, found = peers.fewest_terms(partial(peer, *facts), lambda op: error(op(data)), BOUND)
        contenders[peer.__name__], notes[peer.__name__] = (
            partial(operator, data),
            f"{found:.2%} error; {terms} terms",
        )
    contenders["bare FFTs"] = bare_ffts(facts[3].shape, len(data), plan.levels)
    times = measure.race(contenders)
    print(name)
    for who, seconds in times.items():
        print(
            f"  {who:<10}{1e3 * seconds:8.2f} ms {seconds / times['rtcorr']:7.2f}×  {notes.get(who, '')}",
            flush=True,
        )


def spiral(frame):
    plan = frame.plan(tolerance=BOUND)
    sampling = plan._problem.sampling
    facts = (
        sampling.k,
        sampling.times_s,
        sampling.weights,
        frame.fieldmap_hz,
        frame.mask,
        frame.sensitivities,
    )
    compare(
        frame.name,
        partial(plan, frame.kspace),
        plan,
        frame.kspace.reshape(frame.coils, -1),
        facts,
        frame.error,
    )


def epi():
    """rtcorr starts from raw lines and navigators. The peers get the samples assembled, with no ghost."""
    scanner = Scanner("epi", slices=1, repetitions=1, coils=32, centre_m=(0, 0, -0.008), gradient_delay_s=0)
    protocol, mask, field_hz = parse_header(scanner.xml), scanner.mask()[..., 0], scanner.fieldmap_hz()
    fieldmap, results = FieldMap(field_hz, np.ones(field_hz.shape, bool), scanner.affine), []
    for settings in (Settings(method="exact"), Settings(tolerance=BOUND, threads=1)):
        correct_blocks(scanner.blocks(), Setup(settings, fieldmap).for_run(protocol, print), results.append)
    reference, work = results[0].image.data, results[1].work
    problem, coils = work.plan.problem, work.plan.problem.combination.smooth
    sampling = problem.sampling
    facts = (sampling.k, sampling.times_s, sampling.weights, field_hz[..., 0], mask, coils)

    def error(image):
        # The peers' Jacobian is applied here, outside the timing.
        return min(image_error(image * factor, reference, mask) for factor in (1, problem.jacobian))

    def ours():
        return work.chain.get()(work.frame, [work.blank])[0].data

    compare(
        "ramp-sampled EPI, 64², 32 coils", ours, work.plan.plan, work.samples().values().copy(), facts, error
    )


def plans():
    frames = [protocols.single_shot(120, z_m) for z_m in np.linspace(-0.03, 0.04, 15)]
    frames[0].plan()
    times = []
    for frame in frames[1:]:
        start = time.perf_counter()
        frame.plan()
        times.append(time.perf_counter() - start)
    print(
        f"a further slice's plan, 64², 32 coils: median {1e3 * np.median(times):.0f} ms, "
        f"longest {1e3 * max(times):.0f} ms"
    )
    ratios = []
    for frame in frames[::2]:
        made = frame.plan()
        problem = Problem(made._problem.sampling, frame.fieldmap_hz, frame.mask, made._combination)
        ratios.append(rebuilding(problem, texture(frame.matrix) * frame.mask))
    built_s, searched_s = np.transpose(ratios)
    print(
        f"for a new map, from its recipe: median {1e3 * np.median(built_s):.1f} ms, which is "
        f"{np.median(built_s / searched_s):.2f} of the search, and at most {np.max(built_s / searched_s):.2f}"
    )


def rebuilding(problem, magnitude):
    """Return the seconds to build a plan for another map, and those of the search."""
    recipe, other_hz = search(problem, Request(), magnitude), 1.05 * problem.fieldmap_hz + 3
    contenders = {
        "build": lambda: build(replace(problem, fieldmap_hz=other_hz), recipe),
        "search": lambda: search(replace(problem), Request(), magnitude),
    }
    return list(measure.race(contenders, rounds=7).values())


if __name__ == "__main__":
    for frame in (protocols.kadah(), protocols.single_shot(120), protocols.single_shot(220)):
        spiral(frame)
    epi()
    plans()
