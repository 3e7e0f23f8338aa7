"""Noticing exported files."""

import os
import shutil

from rtcorr.formats.images.arrivals import Arrivals
from service import until


def test_only_new_and_whole_files_arrive(tmp_path, measured):
    dicom, philips = measured / "brain-session" / "dicom", measured / "realtime-exports" / "philips"
    (folder := tmp_path / "old" / "Sample_Name").mkdir(parents=True)
    for age, name in enumerate(("9_1.dcm", "7_1.dcm")):
        os.utime(shutil.copy(dicom / name, folder), (age, age))
    arrivals = Arrivals(tmp_path, (said := []).append)

    def names():
        return [arrival.path.name for arrival in arrivals.look()]

    assert names() == []
    # The series that is on brings its earlier file.
    shutil.copy(dicom / "7_2.dcm", folder)
    assert until(names) == ["7_1.dcm", "7_2.dcm"]

    content = (dicom / "7_3.dcm").read_bytes()
    for part in (b"", content[:100], content[:5000], content[:-1], content[:-8192] + bytes(8192)):
        (folder / "7_3.dcm").write_bytes(part)
        assert names() == []
    (folder / "7_3.dcm").write_bytes(content)
    assert until(names) == ["7_3.dcm"]

    (later := tmp_path / "new" / "0001").mkdir(parents=True)
    shutil.copy(philips / "Dump-0000.par", later)
    assert names() == []
    shutil.copy(philips / "Dump-0000.rec", later)
    assert (until(names), said) == (["Dump-0000.par"], [])

    (later / "Sample_Name.dcm").write_bytes(content[:9000])
    until(lambda: names() or said)
    assert (len(said), "Sample" in said[0], "left out" in said[0]) == (1, False, True)
    (later / "Sample_Name.dcm").write_bytes(content)
    assert until(names) == ["Sample_Name.dcm"]
