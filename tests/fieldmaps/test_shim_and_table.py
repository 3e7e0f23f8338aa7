"""A map that was made with another shim, or with the table elsewhere."""

import json
from dataclasses import replace

import numpy as np
import pytest

from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.fieldmaps.images import map_from_nifti
from rtcorr.fieldmaps.run_map import RunMap
from rtcorr.fieldmaps.storage import pack_map, save_map, unpack_map
from rtcorr.formats.mrd_header import parse_header
from scans import EPI

SHIM = (2000.0, -6000.0, -1700.0, 600.0, -200.0)
MAP = FieldMap(EPI.fieldmap_hz(), EPI.mask(), EPI.affine, frequency_hz=123e6, shim=SHIM, table_mm=(0, 0, 0))


def meet(fieldmap, **facts):
    protocol, warnings = replace(parse_header(EPI.xml), frequency_hz=123e6 + 8, **facts), []
    return RunMap(fieldmap, protocol, 1, 0, warnings.append).drift_hz, " ".join(warnings)


@pytest.mark.parametrize("shim", [None, SHIM, SHIM[:3], (2001, -6002, -1693, 627, -191)])
def test_the_same_shim_keeps_the_frequency_term(shim):
    assert meet(MAP, shim=shim) == (-8, "")


@pytest.mark.parametrize("shim", [(2100, *SHIM[1:]), (*SHIM[:3], 500, -100)])
def test_another_shim_drops_it(shim):
    drift_hz, said = meet(MAP, shim=shim)
    assert drift_hz == 0
    assert "shim differs" in said


@pytest.mark.parametrize(
    ("map_mm", "run_mm", "warns"),
    [(0, 0, False), (None, 20, False), (20, None, False), (20, 20, True), (0, 20, True), (-20, 0, True)],
)
def test_a_table_away_from_zero_is_named(map_mm, run_mm, warns):
    of_map, of_run = (None if z is None else (0, 0, z) for z in (map_mm, run_mm))
    assert ("table" in meet(replace(MAP, table_mm=of_map), table_mm=of_run)[1]) == warns


def test_both_are_stored(tmp_path):
    (tmp_path / "map.npz").write_bytes(pack_map(MAP))
    save_map(MAP, tmp_path / "map.nii")
    for read in (unpack_map(tmp_path / "map.npz"), map_from_nifti(tmp_path / "map.nii", "none", print)):
        assert (read.shim, read.table_mm) == (SHIM, (0, 0, 0))


def test_a_stored_map_may_lack_both(tmp_path):
    facts = json.dumps({"version": 1, "frequency_hz": None, "examination": {}, "wrap_hz": None})
    np.savez(tmp_path / "map.npz", facts=facts, values_hz=MAP.values_hz, known=MAP.known)
    read = unpack_map(tmp_path / "map.npz")
    assert (read.shim, read.table_mm) == (None, None)


@pytest.mark.parametrize(("run", "warns"), [("bold", False), ("se_AP", True)])
def test_a_measured_examinations_shims(measured, run, warns):
    names = ("fieldmap/9_gre_field_mapping_e2_ph", run)
    sidecars = (json.loads((measured / "brain-session" / f"{name}.json").read_text()) for name in names)
    of_map, of_run = (tuple(sidecar["ShimSetting"]) for sidecar in sidecars)
    assert bool(meet(replace(MAP, shim=of_map), shim=of_run)[1]) == warns
