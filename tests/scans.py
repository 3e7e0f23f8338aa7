"""Scans that tests can alter, written by the ismrmrd library, and the command line to run on them."""

import contextlib
import functools
import io
import json
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import ismrmrd
import nibabel
import numpy as np

from rtcorr.cli.main import build
from rtcorr.simulate.scanner import Scanner

SPIRAL = Scanner(
    matrix=(32, 32), slices=3, repetitions=3, coils=4, shots=4, readout_s=0.012, thickness_m=0.006
)
EPI = Scanner("epi", (32, 32), slices=2, repetitions=3, coils=3, thickness_m=0.006)
ECHOES = Scanner(
    "cartesian", (32, 32), 3, 1, 4, thickness_m=0.006, echo_times_s=(4.92e-3, 7.38e-3), noise=0.001
)


@functools.cache
def _readouts(scanner):
    return [readout for block in scanner.blocks() for readout in block]


def acquisition(head, data, trajectory=None):
    head = ismrmrd.AcquisitionHeader.from_buffer_copy(bytes(head))
    head.active_channels, head.number_of_samples = data.shape
    head.trajectory_dimensions = 0 if trajectory is None else trajectory.shape[1]
    made = ismrmrd.Acquisition(head)
    made.data[:] = data
    if head.trajectory_dimensions:
        made.traj[:] = trajectory
    return made


def changed(old, data=None, trajectory=None, **fields):
    """A copy of an acquisition, with other arrays, header fields or counters."""
    new = acquisition(
        old.getHead(), old.data if data is None else data, old.traj if trajectory is None else trajectory
    )
    for name, value in fields.items():
        setattr(new.idx if hasattr(new.idx, name) else new, name, value)
    return new


@dataclass
class Scan:
    xml: str
    acquisitions: list

    @staticmethod
    def of(scanner):
        return Scan(scanner.xml, [acquisition(r.head, r.data, r.trajectory) for r in _readouts(scanner)])

    def edit(self, pattern, replacement):
        self.xml, count = re.subn(pattern, replacement, self.xml, flags=re.DOTALL)
        assert count, pattern
        return self

    def map(self, change):
        """Replace each acquisition by one, or by a list."""
        made = [change(one) for one in self.acquisitions]
        self.acquisitions = [one for item in made for one in (item if isinstance(item, list) else [item])]
        return self

    def write(self, path, group="dataset"):
        with contextlib.closing(ismrmrd.Dataset(str(path), group)) as dataset:
            dataset.write_xml_header(self.xml.encode())
        with ismrmrd.File(str(path), "a") as file:
            file[group].acquisitions = self.acquisitions
        return path

    def stream(self, close=True):
        buffer, xml = io.BytesIO(), self.xml.encode() + b"\0"
        buffer.write(b"\3\0" + len(xml).to_bytes(4, "little") + xml)
        for one in self.acquisitions:
            buffer.write((1008).to_bytes(2, "little"))
            one.serialize_into(buffer.write)
        return buffer.getvalue() + b"\4\0" * close


def save(path, values, affine):
    nibabel.save(nibabel.Nifti1Image(np.asarray(values, np.float32), affine), path)
    return path


def true_map(scanner, folder):
    return save(folder / "map.nii.gz", scanner.fieldmap_hz(), scanner.affine)


def sphere(count=16, radius_m=0.1):
    """Probes on a spherical spiral."""
    height, angle = 1 - (2 * np.arange(count) + 1) / count, 2.39996 * np.arange(count)
    across = np.sqrt(1 - height**2)
    return radius_m * np.column_stack([across * np.cos(angle), across * np.sin(angle), height])


def probe_file(folder, scanner, positions_m=None, **changes):
    """A scanner's probe data, with each array that is named put through a function."""
    positions_m = sphere() if positions_m is None else positions_m
    times_s, phase_rad = scanner.probes(positions_m)
    arrays = {"positions_m": positions_m, "times_s": times_s, "phase_rad": phase_rad[None]}
    arrays |= {name: change(arrays.get(name)) for name, change in changes.items()}
    np.savez(folder / "probes.npz", **{name: values for name, values in arrays.items() if values is not None})
    return folder / "probes.npz"


def load(path):
    return np.asarray(nibabel.load(path, mmap=False).dataobj)


def difference(image, reference):
    """The relative difference, with no allowance for scale."""
    assert image.shape == reference.shape
    return np.linalg.norm(image - reference) / np.linalg.norm(reference)


def run(*arguments):
    """Run a command in this process, and return what it printed. Its errors are raised."""
    words = list(map(str, arguments))
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.redirect_stderr(text):
        assert not build(words)(words, standalone_mode=False)
    return text.getvalue()


def correct(raw, *options):
    """Return `rtcorr correct`'s image. A scan is given as (scan, folder)."""
    raw = raw[0].write(_fresh(raw[1], ".h5")) if isinstance(raw, tuple) else raw
    run("correct", raw, "-o", output := _fresh(raw.parent, ".nii"), *options)
    return load(output)


def validator_errors(dataset):
    command = [Path(sys.executable).with_name("bids-validator-deno"), dataset, "--format", "json"]
    result = json.loads(subprocess.run(command, capture_output=True, check=False).stdout)
    assert result["summary"]["totalFiles"] > 3
    return [issue for issue in result["issues"]["issues"] if issue["severity"] == "error"]


def _fresh(folder, suffix):
    return folder / f"file-{len(list(folder.iterdir()))}{suffix}"


def start(*arguments, **keywords):
    command = [sys.executable, "-m", "rtcorr", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **keywords)


def finish(process, status=0):
    """Wait for a process, check its exit status, and return its standard error."""
    try:
        errors = process.communicate(timeout=200)[1]
    finally:
        process.kill()
    assert process.returncode == status, errors
    return errors
