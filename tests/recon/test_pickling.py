"""A plan in another process, and on a series of frames."""

import multiprocessing
import operator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import physics
import rtcorr

MATRIX = (24, 24)
X, Y = physics.grid(MATRIX)
COILS, FIELD_HZ = physics.coil_maps(X, Y, 12), physics.field(X, Y, 60)
SPIRAL = physics.spiral(24, 2, 400)[0], 0.004 + 2e-5 * np.arange(400)
_LINES = np.stack([24 * X.T * (-1) ** np.arange(24)[:, None], 24 * Y.T], axis=-1)
EPI = _LINES, 0.01 + 2e-5 * np.arange(24 * 24).reshape(MATRIX)
FURTHER = [
    rtcorr.Concomitant(field_strength_t=0.5, fov_m=0.2, position_m=(0, 0, 0.05), directions=np.eye(3)[1:]),
    rtcorr.ThroughPlane(3000 * X, thickness_m=0.003),
]
CASES = [
    *((SPIRAL, {"method": name}) for name in ("auto", "segmented", "chebyshev", "exact", "none")),
    *((SPIRAL, {"method": "iterative", "basis": name}) for name in ("svd", "segmented", "exact")),
    (SPIRAL, {"sensitivities": None, "precorrection": "linear", "threads": 2}),
    (SPIRAL, {"tolerance": 3e-4}),
    (SPIRAL, {"fields": FURTHER}),
    ((SPIRAL[0], SPIRAL[1] + [[0], [0.004]]), {}),  # No timing map serves staggered shots.
    (EPI, {}),
    (EPI, {"method": "iterative"}),
]


def plan_and_frame(readout, options):
    plan = rtcorr.plan(*readout, matrix=MATRIX, fieldmap_hz=FIELD_HZ, **{"sensitivities": COILS} | options)
    return plan, physics.acquire(*readout, X, Y, FIELD_HZ, COILS * physics.phantom(X, Y))


def test_plans_give_the_same_images_in_a_fresh_process():
    plans, frames = zip(*(plan_and_frame(*case) for case in CASES), strict=True)
    wanted = list(map(operator.call, plans, frames))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert list(pool.map(str, plans)) == list(map(str, plans))
        for plan, image, own in zip(plans, pool.map(operator.call, plans, frames), wanted, strict=True):
            np.testing.assert_allclose(image, own, atol=1e-5 * np.abs(own).max(), err_msg=str(plan))


def test_a_series_gives_each_frames_image():
    plan, frame = plan_and_frame(SPIRAL, {})
    np.testing.assert_array_equal(plan([frame, frame.conj()]), [plan(frame), plan(frame.conj())])
    with pytest.raises(rtcorr.InputError, match=r"\[12, 2, 400\] or \[frame, 12, 2, 400\]"):
        plan([frame[:3]])
