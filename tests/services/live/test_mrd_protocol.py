"""MRD's TCP protocol, as scanners and other servers' clients speak it."""

import struct
from dataclasses import replace

import ismrmrd
import numpy as np
import pytest

import rtcorr
from scans import SPIRAL, Scan, changed, correct, run
from service import connect, mrd_exchange, until


def text(number, content):
    return struct.pack("<HI", number, len(content) + 1) + content.encode() + b"\0"


def test_it_takes_what_other_clients_send_and_returns_what_scanners_expect(serve):
    scanner = replace(
        SPIRAL, matrix=(32, 28), centre_m=(0.01, 0.002, 0), directions=((0, 1, 0), (1, 0, 0), (0, 0, 1))
    )
    scan = Scan.of(scanner).map(
        lambda a: changed(a, measurement_uid=77, patient_table_position=(0, 0, -1200))
    )
    body, waveform = scan.stream(), bytearray(struct.pack("<H", 1026))
    ismrmrd.Waveform.from_array(np.ones((2, 50), np.uint32)).serialize_into(waveform.extend)
    split = 7 + len(scan.xml)
    query = struct.pack("<HQQQ", 6, 0, 41, 4) + b"info"
    preamble = (
        struct.pack("<H1024s", 1, b"../any_config.xml") + text(2, "<gadgetronStreamConfiguration/>") + query
    )
    extras = text(5, '{"parameters": {"x": 1}}') + waveform
    texts, images = mrd_exchange(
        serve().mrd, preamble + body[:split] + extras + body[split:-2] + extras + body[-2:]
    )
    assert texts[0] == (41, 0)
    assert [text.partition(", since")[0] for text in texts[1:]] == ["WRN rtcorr: this run is not corrected"]
    assert [image.image_index for image in images] == list(range(1, 10))
    image = images[4]
    assert (image.data.shape, image.data.dtype, image.image_type) == (
        (1, 1, 28, 32),
        np.float32,
        ismrmrd.IMTYPE_MAGNITUDE,
    )
    assert (image.slice, image.repetition, image.measurement_uid, image.patient_table_position[2]) == (
        1,
        1,
        77,
        -1200,
    )
    np.testing.assert_allclose(
        [image.position, image.read_dir, image.field_of_view],
        [[10, 2, 6], [0, 1, 0], [220, 220, 6]],
        atol=1e-4,
    )
    assert (image.meta["DataRole"], image.meta["Keep_image_geometry"]) == ("Image", "1")
    assert list(map(float, image.meta["ImageColumnDir"])) == [1, 0, 0]
    assert len({(other.meta["WindowCenter"], other.meta["WindowWidth"]) for other in images}) == 1


def test_int16_has_one_scale_for_the_run(serve, tmp_path):
    # The first slice is faint, and the last volume is too bright for the range.
    scan = Scan.of(SPIRAL).map(
        lambda a: changed(a, a.data * (0.1, 1, 1)[a.idx.slice] * (1, 1.5, 4)[a.idx.repetition])
    )
    texts, images = mrd_exchange(serve("--mrd-type", "int16", "--method", "none").mrd, scan.stream())
    offline = correct((scan, tmp_path))[:, :, [0, 2, 1]]
    counts = np.array([image.data[0, 0] for image in images]).reshape(3, 3, 32, 32).T
    assert counts.dtype == np.int16
    np.testing.assert_allclose(counts, np.minimum(offline * 2047.5 / offline[..., 0].max(), 4095), atol=0.51)
    assert ["clipped" in line and line.startswith("WRN") for line in texts] == [True]


def test_errors_go_back_as_text_before_the_close(serve):
    service, scan = serve(), Scan.of(SPIRAL)
    whole, nan = scan.stream(), Scan.of(SPIRAL).map(lambda a: changed(a, a.data * np.nan))
    for payload, message, returned in [
        (b"\x63\x00" + bytes(3_000_000), "99 is not an MRD message", 0),
        (text(3, "<ismrmrdHeader>") + whole[7 + len(scan.xml) :], "well-formed", 0),
        (whole[7 + len(scan.xml) :], "before the MRD header", 0),
        (whole[:-2] + b"\x63\x00", "not an MRD message", 9),
        (whole[:-500], "truncated", 9),
        (nan.stream(), "NaN", 9),
    ]:
        texts, images = mrd_exchange(service.mrd, payload, hang_up=message == "truncated")
        assert texts[-1].startswith("ERR")
        assert (message in texts[-1], len(images)) == (True, returned)
        assert message != "truncated" or "INCOMPLETE" in images[-1].meta["ImageComments"]
    connect(service.mrd).close()
    assert mrd_exchange(service.mrd, b"\4\0") == ([], [])
    assert len(mrd_exchange(service.mrd, whole)[1]) == 9
    assert run("runs", service.data).count("failed") == 3


@pytest.mark.parametrize("how", ["client dies", "service stops"])
def test_a_run_that_is_cut_short_is_kept_and_called_so(serve, how):
    service, scan = serve(), Scan.of(SPIRAL)
    with rtcorr.Subscriber(service.publish, timeout_s=60) as subscriber:
        with connect(service.mrd) as link:
            link.sendall(scan.stream(close=False))
            until(lambda: service.metric("rtcorr_frames_published_total") == 9)
            if how == "service stops":
                assert service.stop() == 0
                assert link.makefile("rb").read().endswith(b"stopped before the end of the scan\4\0")
        with pytest.raises(rtcorr.StreamError, match=r"truncated|connection failed|stopped"):
            list(subscriber.next_run())
    until(lambda: "failed" in run("runs", service.data))
    assert " 36 " in run("runs", service.data)
