"""A run whose field of view is impossible is not corrected, but it is recorded."""

from scans import SPIRAL, Scan, finish, run, start


def test_a_live_run_with_its_fov_in_metres_is_recorded(serve, tmp_path):
    service, scan = serve(), Scan.of(SPIRAL).edit(">220<", ">0.22<")
    send = start("send", scan.write(tmp_path / "raw.h5"), "--to", service.ingest, "--rate", "max")
    assert "0.22 × 0.22 mm" in finish(send, 1)
    run("export", service.runs[0], "--stream", "-o", tmp_path / "export.mrd")
    assert (tmp_path / "export.mrd").read_bytes().endswith(scan.stream()[7 + len(scan.xml) :])
