"""The comparison that Fessler and Noll plan: 64², 24 cm, 5 mm, a 22 ms spiral at TE 20 ms, 10 iterations."""

import measure  # isort: skip

from functools import partial

import numpy as np

import protocols
import rtcorr
from rtcorr.analysis.quality import image_error
from rtcorr.simulate import trajectories

THICKNESS_M = 0.005


class Frontal(protocols.BrainFrame):
    """The gradient across the slice peaks at 5.5 Hz/mm in the frontal lobes."""

    def gradient_hz_per_m(self, points_m):
        return 5500 * np.exp(-((points_m[..., 0] - 0.006) ** 2 + (points_m[..., 1] + 0.048) ** 2) / 0.05**2)

    def field_hz(self, points_m):
        in_plane = super().field_hz(points_m * (1, 1, 0) + (0, 0, self.z_m))
        return in_plane + self.gradient_hz_per_m(points_m) * (points_m[..., 2] - self.z_m)


k, times_s = trajectories.spiral_out(64, 1, 5000), 0.02 + np.arange(5000) * 4.4e-6
frame = Frontal("", k, times_s, 64, 1, 60, fov_m=0.24)
data = frame.acquire(k, times_s, depths_m=THICKNESS_M * ((np.arange(11) + 0.5) / 11 - 0.5))
data += 0.005 * np.sqrt(data.size) * np.random.default_rng(0).standard_normal((1, 1, 10000)).view(complex)
field = rtcorr.ThroughPlane(frame.gradient_hz_per_m(frame.points_m(64)), thickness_m=THICKNESS_M)
solve = partial(frame.plan, method="iterative", fields=[field])
plans = {
    "none": solve(fields=[], fieldmap_hz=None),
    "B0 only": solve(fields=[]),
    "one pass with the gain at TE": solve(method="svd"),
    "exact": solve(basis="exact"),
    "Taylor 2": solve(basis="taylor2"),
    "Taylor 4": solve(basis="taylor4"),
    **{f"histogram SVD, L = {terms}": solve(levels=terms) for terms in (2, 3, 4, 6)},
    "histogram SVD, by tolerance": solve(),
}
times, panels = measure.race({name: partial(plan, data) for name, plan in plans.items()}, 3), {}
for name, plan in plans.items():
    error = image_error(image := plan(data), frame.truth, frame.mask)
    print(f"{name:<30}{error:6.1%} {1e3 * times[name]:8.1f} ms  {plan.levels or '-'} terms")
    panels[f"{name}: {error:.1%}"] = np.abs(image)
measure.draw("through-plane", {"truth": np.abs(frame.truth)} | panels, 4, cmap="gray", vmin=0, vmax=1.1)
