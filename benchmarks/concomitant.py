"""Chen's figure 1, low field, pre-correction on the measured spiral, and the speed of it all."""

import measure  # isort: skip

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.spatial.transform import Rotation

import peers
import protocols
import rtcorr
from rtcorr.analysis.masks import extend
from rtcorr.analysis.quality import image_error
from rtcorr.recon.semi_auto import refine_map
from rtcorr.runtime.arrays import pixel_grid
from rtcorr.simulate import dynamics, trajectories

TILTED = Rotation.from_euler("xy", (30, 15), degrees=True).as_matrix().T[:2]
CHEN = {"fov_m": 0.24, "field_strength_t": 1.5, "position_m": (0.026, 0.048, 0.084), "directions": TILTED}


class Tagged(protocols.BrainFrame):
    def density(self, points_m):
        return super().density(points_m) * (1 - 0.7 * np.any(points_m[..., :2] % 0.016 < 0.002, axis=-1))


def coarse_map(frame):
    """From two single-shot spirals of 16², 1 ms apart."""
    k, times_s = trajectories.spiral_out(16, 1, 400), 0.002 + np.arange(400) * 8e-6
    first, second = (
        rtcorr.plan(k, times_s, matrix=(32, 32))(frame.acquire(k, times_s + late_s)) for late_s in (0, 1e-3)
    )
    field_hz = extend(
        np.angle(first * second.conj()) / (2e-3 * np.pi), np.abs(first) > 0.4 * np.abs(first).max()
    )
    return map_coordinates(field_hz, 32 * pixel_grid(frame.matrix) + 16, mode="nearest")


def sampled_error(frame, image):
    """Against the direct sum with the simulator's four terms, on 300 pixels."""
    chosen = np.random.default_rng(0).choice(np.flatnonzero(frame.mask), 300, replace=False)
    offsets, k = pixel_grid(frame.matrix).reshape(2, -1).T[chosen], frame.trajectory.reshape(-1, 2)
    moments = dynamics.spiral_moments(frame.trajectory, frame.times_s[1] - frame.times_s[0]).reshape(-1, 2, 2)
    points_m = frame.position_m + frame.fov_m * offsets @ TILTED
    maps, courses = dynamics.concomitant(points_m, moments, frame.fov_m, TILTED, frame.field_strength_t)
    times_s = np.tile(frame.times_s, len(frame.trajectory))
    turns = offsets @ k.T + np.outer(frame.fieldmap_hz.flat[chosen], times_s) + maps.T @ courses
    weights = frame.plan(method="none")._problem.sampling.weights
    return image_error(image.flat[chosen], np.exp(2j * np.pi * turns) @ (weights * frame.kspace.ravel()), ...)


def figure_one():
    # That many samples resolve 300², which the paper's matrix interpolates.
    k, times_s = trajectories.spiral_out(300, 14, 8192), 0.002 + np.arange(8192) * 2e-6
    frame = Tagged("Chen", k, times_s, 512, 1, 110, fine=1.25, **CHEN)
    start_hz, panels = coarse_map(frame), {}
    for title, searched, fields in (
        ("a) none", False, []),
        ("b) concomitant only", False, frame.fields),
        ("c) semi-automatic only", True, []),
        ("d) combined", True, frame.fields),
    ):
        make, field_hz = partial(frame.plan, fields=fields, method="chebyshev"), None
        if searched:
            field_hz = refine_map(
                make(fieldmap_hz=start_hz)._problem, frame.kspace.reshape(1, -1), frame.mask
            )
        image = make(fieldmap_hz=field_hz)(frame.kspace)
        panels[f"{title}: {image_error(image, frame.truth, frame.mask):.1%}"] = np.abs(image)[64:-64, 40:-40]
    print("Chen's protocol, against the truth;", "; ".join(panels))
    made = frame.plan(method="chebyshev")
    print(f"  with the true map: {image_error(made(frame.kspace), frame.truth, frame.mask):.1%}; {made}")
    print(f"  against the direct sum on 300 pixels: {sampled_error(frame, made(frame.kspace)):.2%}")
    measure.draw("chen-figure-1", panels, 2, cmap="gray", vmin=0, vmax=1.1)


def low_field():
    k, times_s = trajectories.spiral_out(96, 5, 2500), 0.002 + np.arange(2500) * 4e-6
    place = CHEN | {"field_strength_t": 0.55, "fov_m": 0.2}
    frame = protocols.BrainFrame("", k, times_s, 96, 1, 40, **place)
    print("0.55 T, 96², 10 ms, 10 cm off centre, against the truth")
    for name, made in {"B0 alone": frame.plan(fields=[]), "both": frame.plan()}.items():
        print(f"  {name}: {image_error(made(frame.kspace), frame.truth, frame.mask):.1%}; {made}")


def semi_automatic():
    print("A map blurred by 3 pixels and 20 Hz off, against the truth")
    for shots, readout_s, echo_s in ((4, 0.01, 0.003), (1, 0.02, 0.03)):
        samples = 5000 // shots
        times_s = echo_s + np.arange(samples) * readout_s / samples
        frame, errors = (
            protocols.BrainFrame("", trajectories.spiral_out(64, shots, samples), times_s, 64, 8, 70),
            [],
        )
        for field_hz in (gaussian_filter(frame.fieldmap_hz, 3) + 20, frame.fieldmap_hz):
            problem = frame.plan(fieldmap_hz=field_hz)._problem.with_coils(frame.plan()._combination)
            for hz in (field_hz, refine_map(problem, frame.kspace.reshape(8, -1), frame.mask)):
                errors.append(image_error(frame.plan(fieldmap_hz=hz)(frame.kspace), frame.truth, frame.mask))
        print(
            f"  {shots} × {1e3 * readout_s:g} ms, TE {1e3 * echo_s:g} ms:",
            "{:.1%} → {:.1%}; true map {:.1%} → {:.1%}".format(*errors),
        )


def precorrection():
    make, data = protocols.measured_phantom()
    exact = make(method="exact", threads=2)
    reference, mask = exact(data), exact._problem.mask
    print("The measured spiral: fewest terms within 0.5% of the direct sum")
    for method in ("chebyshev", "svd"):
        for kind in ("none", "centre", "linear"):
            _, terms, error = peers.fewest_terms(
                partial(
                    lambda terms, **options: make(levels=terms, **options), method=method, precorrection=kind
                ),
                lambda made: image_error(made(data), reference, mask),
                0.005,
            )
            print(f"  {method}, {kind}: {terms} ({error:.2%})")


def speed(pixels, shots, coils):
    samples = round(1.22 * pixels**2 / shots)
    times_s = 0.002 + np.arange(samples) * 0.012 / samples
    frame = protocols.Frame(
        "", trajectories.spiral_out(pixels, shots, samples), times_s, pixels, coils, 110, fine=1.25, **CHEN
    )
    ours, exact = frame.plan(method="chebyshev"), frame.plan(method="exact")
    split, basis, problem = ours._problem.split, ours._basis, ours._problem
    spatial, temporal = basis.spatial() * problem.pixel_factors, basis.temporal(split.rest.time_courses)
    temporal = temporal * np.exp(2j * np.pi * split.demodulation)
    peer = peers.mri_nufft_with(
        split.sampling.k, split.sampling.weights, frame.sensitivities, spatial, temporal
    )
    static = replace(frame, field_strength_t=None).plan(
        method="chebyshev", levels=ours.levels, precorrection=problem.precorrection
    )
    contenders = {
        "rtcorr": partial(ours, frame.kspace),
        "mri-nufft, same basis": lambda: peer.adj_op(frame.kspace.reshape(coils, -1)).reshape(frame.matrix),
        "B0 alone, same terms": partial(static, frame.kspace),
    }
    times = measure.race(contenders) | measure.race({"direct sum": partial(exact, frame.kspace)}, 1)
    print(
        f"{pixels}², {coils} coils; {ours}; errors",
        *(f"{frame.error(f()):.2%}" for f in list(contenders.values())[:2]),
    )
    for who, seconds in times.items():
        print(f"  {who:<24}{1e3 * seconds:9.2f} ms {seconds / times['rtcorr']:8.2f}×", flush=True)


if __name__ == "__main__":
    low_field()
    semi_automatic()
    if measure.DATA.is_dir():
        precorrection()
    for sizes in ((128, 4, 1), (128, 4, 8), (256, 12, 1)):
        speed(*sizes)
    figure_one()
