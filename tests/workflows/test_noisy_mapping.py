"""Mapping scans whose many coils give the air a bright floor of noise."""

from dataclasses import replace

import pytest

from rtcorr import InputError
from rtcorr.pipeline.settings import Settings
from rtcorr.workflows.inputs import load_map
from scans import ECHOES, Scan

MANY = replace(ECHOES, coils=32, slices=1)


def mapped(folder, noise, warn):
    return load_map(Scan.of(replace(MANY, noise=noise)).write(folder / f"{noise}.h5"), Settings(), warn)


def test_air_is_not_taken_as_measured_and_noise_is_smoothed_away(tmp_path):
    fieldmap, inside = mapped(tmp_path, 0.04, pytest.fail), MANY.mask()
    assert fieldmap.known[inside].mean() > 0.95
    assert fieldmap.known[~inside].mean() < 0.15
    assert (fieldmap.values_hz - MANY.fieldmap_hz())[inside].std() < 3.5


def test_more_noise_gets_a_warning_and_then_a_refusal(tmp_path):
    warnings = []
    mapped(tmp_path, 0.08, warnings.append)
    assert ["Hz of noise" in text for text in warnings] == [True]
    with pytest.raises(InputError, match="noise"):
        mapped(tmp_path, 0.15, print)
