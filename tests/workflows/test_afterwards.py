"""After the scans: listing a day's runs, refining them in the background, BIDS, and pruning."""

import json
import re
import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from bids import BIDSLayout

import rtcorr
from rtcorr.formats import run_lock
from rtcorr.formats.bids import Labels
from rtcorr.simulate.siemens import SiemensScanner
from scans import ECHOES, EPI, Scan, correct, difference, finish, load, run, start, validator_errors
from service import scrape, until
from warm_service import WarmService

SCANNER = "<systemVendor>GE MEDICAL SYSTEMS</systemVendor><systemFieldStrength_T>2.9</systemFieldStrength_T>"
# The second volume's field is uniform, and enough to shift 32 lines of 0.54 ms by three pixels.
FIELD_HZ = 3 / (32 * 0.54e-3)
SHIFTED = replace(EPI, repetitions=2, field_scale=0, drift_hz=FIELD_HZ, noise=0, seed=1)
LABELS = '"ep2d_bold*" = "task-rest"\n"two echoes" = "acq-me_task-faces"\n'


def named(scanner, name):
    return Scan.of(scanner).edit("<protocolName>.*</protocolName>", f"<protocolName>{name}</protocolName>")


def bold():
    system = f"<acquisitionSystemInformation>{SCANNER}</acquisitionSystemInformation>"
    scan = named(EPI, "ep2d_bold 3mm").edit("</measurementInformation>", rf"\g<0>{system}")
    return scan.edit("</TE>", "</TE><flipAngle_deg>77</flipAngle_deg>")


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    """Two examinations that a service has recorded and a follower refined. The second has no map."""
    stopped = bold()
    del stopped.acquisitions[len(stopped.acquisitions) * 2 // 3 :]
    scans = {
        "scout": named(replace(ECHOES, echo_times_s=(0.004,)), "localizer"),
        "map": Scan.of(ECHOES),
        "stopped": stopped,
        "rest 1": bold(),
        "echoes": named(replace(EPI, echo_times_s=(0.02, 0.05)), "two echoes"),
        "rest 2": bold(),
        "up": named(SHIFTED, "up"),
        # Its echo time keeps it from making a reversed pair.
        "down": named(replace(SHIFTED, blips=-1, echo_times_s=(0.045,)), "down"),
        "siemens": named(SiemensScanner(**vars(replace(SHIFTED)), volumes_in="set"), "siemens"),
    }
    service, ids = WarmService(tmp_path_factory.mktemp("day") / "service").start(), {}
    try:
        with rtcorr.Sender(service.ingest, warn=lambda _: None) as sender:
            for name, scan in scans.items():
                ids[name] = sender.start(scan.xml)
                sender.send(scan.acquisitions)
                sender.finish()
    finally:
        service.close()
    follower = start(
        "refine", "--follow", service.data, "--method", "exact", "--http", "127.0.0.1:0", "--workers", 1
    )
    try:
        address = re.search(r"http://(.*)/metrics", follower.stdout.readline())[1]

        def outcomes():
            names = ("refined", "passed_over", "unmapped", "failed")
            counts = {name: scrape(address, "rtcorr_refine_runs_total", outcome=name) for name in names}
            return sum(counts.values()) == len(ids) and counts

        return SimpleNamespace(data=service.data, ids=ids, outcomes=until(outcomes, 250))
    finally:
        follower.terminate()
        finish(follower)


@pytest.fixture
def data(day, tmp_path):
    """A copy of the day, to be changed."""
    return shutil.copytree(day.data, tmp_path / "data")


def rewrite(path, change):
    path.write_text(json.dumps(change(json.loads(path.read_text()))))


def test_the_follower_passes_over_scouts_and_maps(day):
    assert day.outcomes == {"refined": 4, "passed_over": 2, "unmapped": 3, "failed": 0}


def test_runs_are_listed_by_examination_in_the_released_columns(day, data):
    def rows():
        heading, *lines = run("runs", data).splitlines()
        assert heading.split() == ["RUN", "STATE", "READOUTS", "MB", "PROTOCOL", "ROLE", "EXAMINATION"]
        return [(row[0], row[1], *row[-2:]) for row in map(str.split, lines)]

    ids, roles = list(day.ids.values()), ["other", "mapping", *["functional"] * 7]
    expected = [(ids[n], "complete", roles[n], ids[0 if n < 6 else 6]) for n in range(9)]
    assert rows() == expected
    # As the release recorded them, the headers decide.
    for path in data.glob("runs/*/run.json"):
        rewrite(path, lambda old: {key: old[key] for key in old.keys() - {"examination", "role"}})
    assert rows() == expected
    rewrite(data / "runs" / ids[8] / "run.json", lambda old: old | {"examination": ids[0]})
    assert [row[0] for row in rows()] == [*ids[:6], ids[8], *ids[6:8]]


def test_an_examination_becomes_a_data_set(day, data, tmp_path):
    (labels := tmp_path / "labels.toml").write_text(LABELS)
    (data / "refined" / f"{day.ids['rest 2']}.nii.gz").write_bytes(b"damaged")
    common = ("--data", data, "-o", dataset := tmp_path / "bids", "--subject", "01")
    first = (day.ids["map"], *common, "--session", "a", "--labels", labels)
    said = run("bids", *first)
    assert re.search(f"Left out {day.ids['stopped']} .* aborted .after 2 of 3 volumes", said)
    run("bids", *common, "--session", "b")
    assert validator_errors(dataset) == []

    layout = BIDSLayout(dataset)
    files = {one.filename: one for one in layout.get(session="a", suffix="bold", extension=".nii.gz")}
    names = [
        "task-faces_acq-me_run-1_echo-1",
        "task-faces_acq-me_run-1_echo-2",
        "task-rest_run-1",
        "task-rest_run-2",
    ]
    assert list(files) == [f"sub-01_ses-a_{name}_bold.nii.gz" for name in names]
    _, echo, one, two = files.values()
    assert np.array_equal(load(one.path), load(data / "refined" / f"{day.ids['rest 1']}.nii.gz"))
    assert np.array_equal(load(two.path), correct(data / "runs" / day.ids["rest 2"]))
    assert echo.get_metadata()["EchoTime"] == 0.05
    facts = one.get_metadata()
    expected = {"FlipAngle": 77, "MagneticFieldStrength": 2.9, "Manufacturer": "GE", "TaskName": "rest"}
    expected |= {
        "RepetitionTime": 2,
        "SliceTiming": [0, 1],
        "PhaseEncodingDirection": "j",
        "B0Corrected": True,
    }
    assert {key: facts[key] for key in expected} == expected
    assert not facts.keys() & {"TotalReadoutTime", "EffectiveEchoSpacing", "B0FieldSource"}
    assert day.ids["rest 1"][:8] not in json.dumps(facts)  # The date.

    # The sidecar of an uncorrected run predicts where a positive field has moved its image.
    for task, direction in (("up", "j"), ("down", "j-"), ("siemens", "j")):
        (file,) = layout.get(session="b", task=task, extension=".nii.gz")
        facts, (still, moved) = file.get_metadata(), np.moveaxis(load(file.path), -1, 0)
        assert (facts["PhaseEncodingDirection"], facts["B0Corrected"]) == (direction, False)
        pixels = FIELD_HZ * facts["TotalReadoutTime"] * 32 / 31 * (-1 if "-" in direction else 1)
        found = min(range(-5, 6), key=lambda shift: difference(np.roll(still, shift, 1), moved))
        assert found == pytest.approx(pixels, abs=0.01)

    # Nothing of another scan is replaced, by another examination or by other run numbers.
    with pytest.raises(rtcorr.InputError, match="is of another scan"):
        run("bids", *first, "--keep-incomplete")
    (data / "runs" / day.ids["rest 2"] / "end.json").unlink()
    rewrite(data / "runs" / day.ids["echoes"] / "end.json", lambda old: old | {"error": "the link broke"})
    said = run("bids", *first)
    assert ("has not ended" in said, "aborted (the link broke)" in said, said.count("Wrote")) == (
        True,
        True,
        1,
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('\ufeff"EP2D*" = "rest"\r\n', "task-rest"),
        ('"*" = "task-a"\n"ep2d[3]" = "dir-AP_task-b"', "task-b_dir-AP"),
        ('"*" = ""', ""),
        ('"other" = "rest"', 'no line for the protocol "ep2d'),
        ('"*" = "task-../x"', "in letters and digits"),
        ('"*" = "task-a_run-2"', "in letters and digits"),
        ("ep2d: rest", "not valid TOML"),
    ],
)
def test_labels(tmp_path, text, expected):
    (path := tmp_path / "labels.toml").write_text(text, "utf-8")
    if " " in expected:
        with pytest.raises(rtcorr.InputError, match=expected):
            Labels(path).of("ep2d[3]")
    else:
        assert Labels(path).of("ep2d[3]") == expected


def test_labels_come_from_a_name_if_there_is_no_file():
    assert Labels(None).of("func-bold_acq-mb4_task-rest_run-07") == "task-rest_acq-mb4"
    assert Labels(None).of("../ep2d bold") == "task-ep2dbold"


def left(day, data):
    return [name for name, one in day.ids.items() if (data / "runs" / one).exists()]


def age(data, days):
    for path in data.glob("runs/*/run.json"):
        rewrite(path, lambda old: old | {"started_s": old["started_s"] - 86400 * days})


def test_pruning_is_asked_for_and_takes_only_what_is_refined(day, data):
    def files():
        return sorted(data.rglob("*"))

    age(data, 10)
    before, results = files(), sorted((data / "refined").iterdir())
    for limit in ((), ("--older-than-days", "nan"), ("--free-gb", -1)):
        with pytest.raises(rtcorr.InputError, match="say what to delete"):
            run("prune", "--data", data, *limit)
    assert "Deleted 0 runs" in run("prune", "--data", data, "--older-than-days", 11, "--free-gb", 0)
    planned = run("prune", "--data", data, "--older-than-days", 9, "--dry-run")
    assert files() == before
    assert run("prune", "--data", data, "--older-than-days", 9) == planned.replace("Would delete", "Deleted")
    assert left(day, data) == ["up", "down", "siemens"]
    assert sorted((data / "refined").iterdir()) == results


@pytest.mark.parametrize("doubt", ["open", "mid-ladder", "damaged", "partial", "in use"])
def test_a_run_in_doubt_stays_and_keeps_its_examinations_map(day, data, doubt):
    age(data, 10)
    name, refined = day.ids["echoes"], data / "refined"
    if doubt == "open":
        (data / "runs" / name / "end.json").unlink()
    elif doubt == "mid-ladder":
        (refined / f".{name}.refine").mkdir()
    elif doubt == "damaged":
        (refined / f"{name}_echo-2.nii.gz").write_bytes(b"")
    elif doubt == "partial":
        rewrite(refined / f"{name}.json", lambda old: {"RTCorr": old["RTCorr"] | {"Partial": True}})
    with run_lock.reading(data / "runs" / (name if doubt == "in use" else day.ids["up"])):
        assert "that leaves only" in run("prune", "--data", data, "--free-gb", 1e9)
    assert left(day, data) == ["scout", "map", "echoes", "up", "down", "siemens"]


def test_an_examination_that_may_go_on_keeps_its_map(day, data):
    run("prune", "--data", data, "--older-than-days", 0)
    assert left(day, data) == ["scout", "map", "up", "down", "siemens"]


def test_room_is_made_from_the_oldest_run_and_a_kill_leaves_no_half_run(day, data, monkeypatch):
    def killed(folder):
        (folder / "raw.journal").unlink()
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1e9 - 1))
        run("prune", "--data", data, "--free-gb", 1)
        assert set(day.ids) - set(left(day, data)) == {"stopped"}
        patch.setattr(shutil, "rmtree", killed)
        with pytest.raises(AssertionError):  # It exits with the status of Ctrl-C.
            run("prune", "--data", data, "--free-gb", 1)
    assert run("runs", data).count("complete") == len(list((data / "runs").iterdir())) == 7
    said = run("bids", day.ids["map"], "--data", data, "-o", data.parent / "bids", "--subject", 1)
    assert "has been pruned" in said
    assert list(data.glob(".*"))
    run("prune", "--data", data, "--older-than-days", 100)
    assert not list(data.glob(".*"))
