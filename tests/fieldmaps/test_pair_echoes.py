from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from nibabel.affines import apply_affine

from pairs import AFFINE, centres_mm, field_hz, head
from rtcorr.fieldmaps.pair import PairScan, map_from_pair
from rtcorr.fieldmaps.pair_echoes import GradientEcho, balance

SHAPE, TRAIN_S, ECHO_TIME_S = (44, 52, 5), 0.04, 0.03
POINTS_MM = centres_mm(SHAPE)
FINE = 4


@cache
def pair(t2_star_s=0.05, field_scale=1.0, *, spin_echo=False):
    """Sum the signal of each column directly, line by line, and transform it back."""
    columns, lines, slices = SHAPE
    x, y, z = np.indices((columns, lines * FINE, slices))
    y = (y + 0.5) / FINE - 0.5
    points_mm = apply_affine(AFFINE, np.stack([x, y, z], -1))
    spins, own_hz, k = head(points_mm) / FINE, field_scale * field_hz(points_mm), np.fft.fftfreq(lines)
    scans = []
    for train_s in (TRAIN_S, -TRAIN_S):
        signal = []
        for cycles, time_s in zip(k, ECHO_TIME_S + k * train_s, strict=True):
            turns = cycles * y + own_hz * (time_s - ECHO_TIME_S * spin_echo)
            signal.append(np.sum(spins * np.exp(-2j * np.pi * turns - time_s / t2_star_s), axis=1))
        image = np.abs(np.fft.ifft(np.stack(signal, axis=1), axis=1))
        scans.append(PairScan(image, AFFINE, 1, train_s, 123e6, echo_time_s=ECHO_TIME_S))
    return scans


def solve(scans, field_scale=1.0, **changes):
    """Return the map's median error in the head, and the warnings."""
    warnings = []
    fieldmap = map_from_pair(*(replace(scan, **changes) for scan in scans), warnings.append)
    errors_hz = (fieldmap.values_hz - field_scale * field_hz(POINTS_MM))[head(POINTS_MM) > 0.3]
    return np.median(np.abs(errors_hz)), warnings


def test_the_balance_of_a_case_worked_by_hand():
    # Jacobians of 1.25 and 0.75 move the echoes to 0.8 and 4/3 of TE, by -0.3 and 0.5 halves of the train.
    first, second = np.exp(-0.6 * 0.8) / 1.09 / 1.25, np.exp(-0.6 * 4 / 3) / 1.25 / 0.75
    echo = GradientEcho.in_brain(0.03, 0.04, 3 * 42.576e6)

    tilt, by_step = balance((echo, echo), (0.05, -0.05), np.array([4.999, 5, 5.001]))

    assert first * (1 + tilt[1]) == pytest.approx(second * (1 - tilt[1]))
    assert by_step[1] == pytest.approx((tilt[2] - tilt[0]) / 0.002, rel=1e-4)


@pytest.mark.parametrize(("echo_time_s", "frequency_hz"), [(None, None), (30, 123e12), (-1, -1)])
def test_a_usual_protocol_stands_in_for_a_header_of_no_use(echo_time_s, frequency_hz):
    assert GradientEcho.in_brain(echo_time_s, 0.04, frequency_hz) == GradientEcho(0.6, 1.5)


@pytest.mark.parametrize("t2_star_s", [0.06, 0.025])
def test_gradient_echoes_give_the_field_that_the_jacobian_alone_misses(t2_star_s):
    scans = pair(t2_star_s, 0.5)
    assert solve(scans, 0.5)[0] < 0.5
    assert solve(scans, 0.5, spin_echo=True)[0] > 1.5


def test_dropouts_are_told_of_and_spare_the_rest_of_the_map():
    error_hz, [warning] = solve(pair())
    assert error_hz < 0.6
    assert "drops out in" in warning
    assert "spin echoes" in warning


def test_gradient_echoes_in_a_gentle_field_get_no_warning():
    assert solve(pair(field_scale=0.25), spin_echo=False)[1] == []


def test_spin_echoes_are_known_without_a_header():
    scans = pair(field_scale=1.5, spin_echo=True)
    assert solve(scans, 1.5) == (solve(scans, 1.5, spin_echo=True)[0], [])


def test_a_gradient_echo_whose_loss_the_fit_cannot_find_is_told_of():
    [warning] = solve(pair(field_scale=1.5, spin_echo=True), 1.5, spin_echo=False)[1]
    assert "could not allow for its loss" in warning
