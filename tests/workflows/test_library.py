"""`rtcorr.correct` beside the command."""

import subprocess
import sys
from dataclasses import replace

import nibabel
import numpy as np
import pytest

import rtcorr
from scans import SPIRAL, Scan, load, run, true_map

TWO_ECHOES = replace(SPIRAL, slices=2, repetitions=2, echo_times_s=(0.005, 0.02))


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    return Scan.of(TWO_ECHOES).write(tmp_path_factory.mktemp("library") / "raw.h5")


def test_it_returns_what_the_command_writes(raw, tmp_path):
    fieldmap, config = true_map(TWO_ECHOES, tmp_path), tmp_path / "site.toml"
    config.write_text("scale = 3\nlevels = 2")
    options = ("--fieldmap", fieldmap, "--config", config, "--levels", 6, "--complex")
    run("correct", raw, "-o", tmp_path / "bold.nii", *options)
    before = set(tmp_path.iterdir())
    image = rtcorr.correct(
        str(raw), fieldmap=str(fieldmap), config=config, levels=6, complex=True, basis=None
    )
    assert set(tmp_path.iterdir()) == before
    assert list(image.extra) == ["echo-2"]
    for own, name in ((image, "bold.nii"), (image.extra["echo-2"], "bold_echo-2.nii")):
        np.testing.assert_array_equal(own.dataobj, load(tmp_path / name))
        assert own.header == nibabel.load(tmp_path / name).header


def test_it_saves_what_it_is_asked_to_and_warns_its_caller(raw, tmp_path):
    with pytest.warns(UserWarning, match="--iterations has no effect") as caught:
        image = rtcorr.correct(raw, tmp_path / "bold.nii.gz", iterations=3, table=tmp_path / "frames.tsv")
    assert [warning.filename for warning in caught] == [__file__]
    np.testing.assert_array_equal(image.dataobj, load(tmp_path / "bold.nii.gz"))
    assert (tmp_path / "frames.tsv").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"feildmap": "map.nii"}, "did you mean fieldmap"),
        ({"levels": 0}, "levels in rtcorr.correct"),
        ({"fieldmap": np.zeros((32, 32))}, "fieldmap in rtcorr.correct"),
        ({"config": "absent.toml"}, "absent.toml"),
        ({"trajectory": "absent.npy"}, "absent.npy"),
        ({"output": 3}, "files' names"),
    ],
)
def test_all_that_is_refused_is_an_input_error(raw, options, message):
    with pytest.raises(rtcorr.InputError, match=message):
        rtcorr.correct(raw, **options)


def test_importing_the_package_loads_nothing_heavy():
    subprocess.run([sys.executable, "-c", "import sys, rtcorr; sys.exit('numpy' in sys.modules)"], check=True)
