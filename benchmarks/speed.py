"""Time per frame on one thread, beside mri-nufft, SigPy and bare FFTs, within 0.6% of the direct sum.

The realistic head is that of restless.py with its scalp, in a helmet of 32 loops. rtcorr takes its readouts
through the whole chain, with the coil weights and the mask that it learns from the first frame. The peers
get those weights, that mask and the map, and the samples assembled. Neither side applies a Jacobian.
"""

import measure  # isort: skip

import tempfile
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

import peers
import protocols
from restless import icbm152
from rtcorr.analysis.quality import image_error
from rtcorr.coils.combination import normalise
from rtcorr.formats.mrd_header import parse_header
from rtcorr.fourier import fftw
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.recon.plans import apply, build, plan, search
from rtcorr.recon.request import Request
from rtcorr.simulate.subject_scanner import SubjectScanner
from rtcorr.workflows.correct import correct_blocks
from rtcorr.workflows.inputs import load_map
from rtcorr.workflows.simulation import write_true_map

BOUND = 0.006


def bare_ffts(matrix, coils, terms):
    """One FFT per coil on a 1.25× grid, and one more than the terms at the image's size."""
    large, small = fftw.buffer(*(n * 5 // 4 for n in matrix)), fftw.buffer(*matrix)
    plans = [fftw.transform(a, fftw.buffer(*a.shape), (0, 1), inverse=True) for a in (large, small)]
    large[:] = small[:] = 0
    calls = [plans[0].execute] * coils + [plans[1].execute] * (terms + 1)
    return lambda: [call() for call in calls]


def fastest(peer, facts, data, error, own_terms):
    """Return a peer's call with the fewest terms that meet the bound, and a note on it."""
    make, start = partial(peer, *facts), max(own_terms - 1, 2)
    operator, terms, found = peers.fewest_terms(make, lambda op: error(op(data)), BOUND, start)
    return partial(operator, data), f"{found:.2%} error; {terms} terms"


def compare(name, ours, made, found, facts, data, error):
    """Race `ours`, which runs the plan `made` and has the error `found`."""
    assert found <= BOUND
    contenders, notes = {"rtcorr": ours}, {"rtcorr": f"{found:.2%} error; {made}"}
    for peer in (peers.mri_nufft, peers.sigpy):
        contenders[peer.__name__], notes[peer.__name__] = fastest(peer, facts, data, error, made.levels)
    contenders["bare FFTs"] = bare_ffts(facts[3].shape, len(data), made.levels)
    times = measure.race(contenders, rounds=7)
    print(name)
    for who, seconds in times.items():
        ratio = seconds / times["rtcorr"]
        print(f"  {who:<10}{1e3 * seconds:8.2f} ms {ratio:7.2f}×  {notes.get(who, '')}", flush=True)


def from_python(name, make, kspace, fieldmap_hz, mask, sensitivities):
    """Race `rtcorr.plan`, which `make` calls with a trajectory, on the true map, mask and sensitivities."""
    make = partial(make, fieldmap_hz=fieldmap_hz, mask=mask, sensitivities=sensitivities, jacobian="none")
    made, reference = make(tolerance=BOUND), make(method="exact")(kspace)
    sampling, error = made._problem.sampling, partial(image_error, reference=reference, mask=mask)
    facts = (sampling.k, sampling.times_s, sampling.weights, fieldmap_hz, mask, sensitivities)
    compare(
        name, partial(made, kspace), made, error(made(kspace)), facts, kspace.reshape(len(kspace), -1), error
    )


def single_frame(head, frame):
    known = (frame.fieldmap_hz, frame.mask, frame.sensitivities)
    from_python(f"{frame.name}, {head}", frame.plan, frame.kspace, *known)


class Slice:
    """One frame of a run, with the chain that the run has prepared for it."""

    def __init__(self, work):
        self.work, self.problem, samples = work, work.plan.problem, work.samples()
        self.data, self._ghost, self._inside = samples.values().copy(), samples.ghost, work.plan.magnitude > 0
        self._exact = build(self.problem, search(self.problem, Request("exact", jacobian="none"), None))
        problem, sampling = self.problem, self.problem.sampling
        self.facts = (
            sampling.k, sampling.times_s, sampling.weights, problem.fieldmap_hz, problem.mask,
            problem.combination.smooth,
        )  # fmt: skip

    def __call__(self):
        return self.work.chain.get()(self.work.frame, [self.work.blank])[0].data

    @cached_property
    def _reference(self):
        return apply(self._exact, self.data, 1)

    @cached_property
    def error(self):
        reference = self._reference if self._ghost is None else apply(self._exact, self.data, 1, self._ghost)
        return image_error(self(), reference, self._inside)

    def peer_error(self, image):
        """The peers remove no ghost, and neither does their reference."""
        return image_error(image, self._reference, self._inside)


def slices_of(scanner):
    settings, results = Settings(tolerance=BOUND, threads=1, jacobian="none"), []
    with tempfile.TemporaryDirectory() as folder:
        fieldmap = load_map(write_true_map(Path(folder), scanner), settings, print)
    run = Setup(settings, fieldmap).for_run(parse_header(scanner.xml), lambda _: None)
    correct_blocks(scanner.blocks(), run, results.append)
    return [Slice(one.work) for one in sorted(results, key=lambda one: one.image.affine[2, 3])]


def helmet(trajectory):
    scanner = SubjectScanner(trajectory, (64, 64), 36, 1, 32, subject=icbm152(), gradient_delay_s=0)
    slices, field_hz, brain = slices_of(scanner), scanner.fieldmap_hz(), scanner.mask()
    ranges_hz = [np.ptp(field_hz[..., n][brain[..., n]]) for n in range(len(slices))]
    index = int(np.argmax(ranges_hz))
    widest, name = slices[index], f"{trajectory}, 64², helmet"
    title = f"{name}, the widest field: {ranges_hz[index]:.0f} Hz in the brain"
    compare(title, widest, widest.work.plan.plan, widest.error, widest.facts, widest.data, widest.peer_error)
    if trajectory == "spiral":
        sampling = widest.problem.sampling
        make = partial(plan, sampling.k[None], sampling.since_excitation_s, matrix=sampling.matrix)
        loops = normalise(scanner.sensitivities(scanner.points_m(index)))
        known = (field_hz[..., index], brain[..., index], loops)
        from_python("That slice's brain alone, by rtcorr.plan", make, widest.data[:, None], *known)
    whole_head(name, slices[::2])
    plans([one.work.plan for one in slices[::2]])


def whole_head(name, slices):
    times = []
    for one in slices:
        peer = fastest(peers.mri_nufft, one.facts, one.data, one.peer_error, one.work.plan.plan.levels)[0]
        times.append(list(measure.race({"rtcorr": one, "mri_nufft": peer}, rounds=3).values()))
    (ours, theirs), errors = np.transpose(times), [one.error for one in slices]
    print(
        f"{name}, the mean of {len(slices)} slices: {1e3 * ours.mean():.2f} ms, and mri-nufft "
        f"{theirs.mean() / ours.mean():.1f}× that; on no slice under {np.min(theirs / ours):.1f}×. "
        f"The slowest takes {1e3 * ours.max():.2f} ms, and the largest error is {max(errors):.2%}"
    )
    assert max(errors) <= BOUND


def plans(slice_plans):
    built_s, searched_s = np.transpose([rebuilding(one) for one in slice_plans])
    shares = built_s / searched_s
    print(
        f"a slice's plan: mean {1e3 * np.mean(built_s + searched_s):.0f} ms, longest "
        f"{1e3 * np.max(built_s + searched_s):.0f} ms; for a new map, from its recipe, "
        f"{np.median(shares):.2f} of the search, and at most {np.max(shares):.2f}",
        flush=True,
    )


def rebuilding(slice_plan):
    """Return the seconds to build a plan for another map, and those of the search."""
    problem, recipe = slice_plan.problem, slice_plan.recipe
    contenders = {
        "build": lambda: build(replace(problem, fieldmap_hz=1.05 * problem.fieldmap_hz + 3), recipe),
        "search": lambda: search(replace(problem), recipe.request, slice_plan.magnitude),
    }
    return list(measure.race(contenders, rounds=1).values())


if __name__ == "__main__":
    single_frame("realistic brain", protocols.kadah(protocols.BrainFrame))
    helmet("spiral")
    helmet("epi")
    for frame in (protocols.kadah(), protocols.single_shot(120), protocols.single_shot(220)):
        single_frame("simple head", frame)
