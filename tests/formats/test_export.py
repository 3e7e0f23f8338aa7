"""`rtcorr export`: without the subject, and onto a full disk."""

import re
import resource
from dataclasses import replace

import ismrmrd
import numpy as np
import pytest

from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.raw import open_raw
from rtcorr.simulate.siemens import SiemensScanner
from scans import EPI, Scan, changed, correct, finish, run, start, true_map

SECRETS = """<!-- Zelda --><subjectInformation><patientName>Zelda</patientName><patientID>4711</patientID>
<patientBirthdate>1987-03-04</patientBirthdate><patientWeight_kg>61.25</patientWeight_kg></subjectInformation>
<siteExtension><TR>4711</TR></siteExtension><userParameters>
<userParameterString><name>ShimSetting</name><value>1 -2 3</value></userParameterString>
<userParameterString><name>Operator</name><value>Zelda</value></userParameterString>
<userParameterLong><name>PatientNumber</name><value>4711</value></userParameterLong></userParameters>"""
MULTIBAND = SiemensScanner("epi", (32, 32), 4, 2, 8, multiband=2, custom_keys=True, thickness_m=0.012)


def facts(path):
    """What reconstruction knows of a header, less the identifiers."""
    protocol = parse_header(open_raw(path).xml)
    return replace(protocol, name="", examination={}, measurement="", noise_measurement="")


@pytest.mark.parametrize(("scanner", "flags"), [(EPI, ("--stream",)), (MULTIBAND, ())])
def test_an_anonymous_export_names_nobody_and_gives_the_same_image(tmp_path, scanner, flags):
    scan = Scan.of(scanner).edit("</ismrmrdHeader>", SECRETS + "</ismrmrdHeader>")
    scan.edit("simulated epi", "rest Zelda").edit("<encoding>", '<encoding by="Zelda">Zelda')
    stamps = [one.acquisition_time_stamp for one in scan.acquisitions]
    scan.map(
        lambda a: changed(a, measurement_uid=4711, acquisition_time_stamp=a.acquisition_time_stamp + 10**7)
    )
    raw, fieldmap = scan.write(tmp_path / "raw.h5"), ("--fieldmap", true_map(scanner, tmp_path))
    run("export", raw, "-o", output := tmp_path / "anonymous.mrd", "--anonymise", *flags)
    exported = open_raw(output)
    assert b"Zelda" not in output.read_bytes()
    assert not re.search(r"4711|1987|61\.25|2\.25\.1|ID>", exported.xml)
    heads = [ismrmrd.AcquisitionHeader.from_buffer_copy(bytes(r.head)) for b in exported.blocks() for r in b]
    assert [(head.measurement_uid, head.acquisition_time_stamp) for head in heads] == [(0, s) for s in stamps]
    assert facts(output) == facts(raw)
    assert np.array_equal(correct(output, *fieldmap), correct(raw, *fieldmap))


@pytest.mark.parametrize("name", ["siemens-product/epi_default_stylesheet.h5", "gre-two-echo/raw.h5"])
def test_a_real_converters_header_stays_valid(tmp_path, measured, name):
    run("export", measured / name, "-o", output := tmp_path / "anonymous.h5", "--anonymise")
    with ismrmrd.File(str(output), "r") as file:
        assert file["dataset"].header.acquisitionSystemInformation.systemVendor == "SIEMENS"
    assert not re.search(r"45385|66108|2021|Toronto|\d\d:\d\d:\d\d|ID>", open_raw(output).xml)
    assert facts(output) == facts(measured / name)


@pytest.mark.parametrize(("room", "flags"), [(1000, ()), (200_000, ()), (200_000, ("--stream",))])
def test_a_full_disk_is_one_line_and_leaves_nothing(tmp_path, monkeypatch, room, flags):
    raw = Scan.of(EPI).write(tmp_path / "raw.h5")
    (output := tmp_path / "out.h5").write_text("an earlier export")
    # Under a limit on file size, writes fail part-way just as they do on a full disk.
    limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))}
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")  # The limit would truncate it.
    (line,) = finish(start("export", raw, "-o", output, *flags, **limit), 1).splitlines()
    assert f"cannot write {output}" in line
    assert "make room" in line
    assert (sorted(tmp_path.iterdir()), output.read_text()) == ([output, raw], "an earlier export")


def test_a_reader_outlives_an_earlier_one_of_the_same_file(tmp_path):
    raw = (scan := Scan.of(EPI)).write(tmp_path / "raw.h5")
    earlier, later = open_raw(raw).blocks(), open_raw(raw).blocks()
    next(earlier)
    count = len(next(later))
    earlier.close()
    assert count + sum(map(len, later)) == len(scan.acquisitions)
