"""The service's keeper of the field map."""

import numpy as np

from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.formats.mrd_header import parse_header
from rtcorr.pipeline.settings import Settings
from rtcorr_live.history import describe
from rtcorr_live.maps import FAILED_PAIR, MapKeeper
from scans import EPI


def test_a_map_that_could_not_be_stored_is_stored_later(tmp_path):
    (blocked := tmp_path / "data").touch()
    keeper, warnings = MapKeeper(Settings(), blocked / "fieldmap.npz", []), []
    field_hz = EPI.fieldmap_hz()
    made_s = keeper.adopt("a", FieldMap(field_hz, EPI.mask(), EPI.affine), warnings.append)
    assert "a restart would lose it" in warnings[0]

    blocked.unlink()
    blocked.mkdir()
    assert keeper.save() is None
    choice = MapKeeper(Settings(), blocked / "fieldmap.npz", []).choose(parse_header(EPI.xml))
    np.testing.assert_allclose(choice.setup.fieldmap.values_hz, field_hz, atol=1e-3)
    assert abs(choice.made_s - made_s) < 1e-5


def test_a_pair_that_failed_is_remembered_over_a_restart(tmp_path):
    store, protocol = tmp_path / "fieldmap.npz", parse_header(EPI.xml)
    made_s = MapKeeper(Settings(), store, []).adopt(
        "a", FieldMap(EPI.fieldmap_hz(), EPI.mask(), EPI.affine), print
    )
    for later_s, doubted in ((1, True), (-1, False)):
        second = describe(
            "b", protocol, state="ended", started_s=made_s + later_s, warnings=(f"{FAILED_PAIR}: noise",)
        )
        warnings = MapKeeper(Settings(), store, [second]).choose(protocol).warnings
        assert any("gave no map" in text for text in warnings) == doubted
