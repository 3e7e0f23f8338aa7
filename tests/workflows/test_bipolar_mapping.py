"""Mapping scans whose echoes alternate in polarity."""

from dataclasses import replace

import numpy as np
import pytest

from rtcorr.formats.raw import open_raw
from rtcorr.pipeline.settings import Settings
from rtcorr.workflows.mapping import map_from_raw
from scans import ECHOES, Scan, changed

TWO = replace(ECHOES, slices=1, coils=2)
TIMES_S = (4e-3, 6e-3, 9e-3, 11e-3)


def bipolar(scanner, delay_samples=0.0, offset_rad=0.0, centre_as_stored=False):
    """The scan with every second echo reversed, and shifted and turned against the others."""

    def reverse(one):
        if one.idx.contrast % 2 == 0:
            return one
        samples = one.number_of_samples
        ramp = np.exp(2j * np.pi * delay_samples * np.fft.fftfreq(samples) + 1j * offset_rad)
        data = np.fft.ifft(np.fft.fft(one.data) * ramp)[:, ::-1]
        centre = samples - 1 - one.center_sample if centre_as_stored else one.center_sample
        return changed(one, data, flags=one.flags | 1 << 21, center_sample=centre)

    return Scan.of(scanner).map(reverse)


def mapped(scan, path):
    said = []
    return map_from_raw(open_raw(scan.write(path)), Settings(), None, said.append), said


def error_hz(scan, scanner, folder):
    """Return the RMS difference from the monopolar scan's map, and the warnings."""
    (found, said), (clean, _) = mapped(scan, folder / "a.h5"), mapped(Scan.of(scanner), folder / "b.h5")
    return np.sqrt(np.mean((found.values_hz - clean.values_hz)[clean.known] ** 2)), said


@pytest.mark.parametrize("as_stored", [False, True])
def test_two_echoes_may_count_their_centre_either_way_and_warn(tmp_path, as_stored):
    error, (said,) = error_hz(bipolar(TWO, centre_as_stored=as_stored), TWO, tmp_path)
    assert error < 0.01
    assert "polarity" in said


@pytest.mark.parametrize("echoes", [3, 4])
@pytest.mark.parametrize(("delay_samples", "offset_rad"), [(0, 0), (0.5, 0), (-3, 0.4)])
def test_more_echoes_measure_the_delay(tmp_path, echoes, delay_samples, offset_rad):
    scanner = replace(TWO, echo_times_s=TIMES_S[:echoes])
    error, said = error_hz(bipolar(scanner, delay_samples, offset_rad), scanner, tmp_path)
    assert error < 0.5
    assert not said


def test_the_map_keeps_the_headers_shim(tmp_path):
    shim = "<userParameterString><name>ShimSetting</name><value>1 2 3</value></userParameterString>"
    scan = Scan.of(TWO).edit("</ismrmrdHeader>", rf"<userParameters>{shim}</userParameters>\g<0>")
    assert mapped(scan, tmp_path / "raw.h5")[0].shim == (1, 2, 3)


def test_a_measured_bipolar_scan_agrees_with_its_monopolar_twin(measured):
    one, other = (
        map_from_raw(open_raw(measured / f"gre-epi-series/gre_{name}.h5"), Settings(), None, pytest.fail)
        for name in ("bipolar", "monopolar")
    )
    assert np.percentile(np.abs(one.values_hz - other.values_hz)[one.known & other.known], 95) < 11
