"""Writing a simulated scan to a folder, with the truth that it was made from."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rtcorr.formats.atomic import replacing, write_whole
from rtcorr.formats.mrd_hdf5 import write_hdf5
from rtcorr.formats.nifti import write_volume
from rtcorr.simulate.scanner import Scanner
from rtcorr.simulate.siemens import SiemensScanner
from rtcorr.simulate.subject_scanner import SubjectScanner


def write_true_map(folder: Path, scanner: Scanner) -> Path:
    """Write a realistic head's map, with its unit and the magnitude that tells it from the air's field."""
    write_whole(folder / "fieldmap.json", '{"Units": "Hz"}\n')
    write_volume(folder / "fieldmap_magnitude.nii.gz", scanner.truth(), scanner.affine)
    write_volume(folder / "fieldmap.nii.gz", scanner.fieldmap_hz(), scanner.affine)
    return folder / "fieldmap.nii.gz"


def write_scan(folder: Path, scanner: Scanner, *, mapping_scan: bool) -> None:
    """Write raw.h5, the true fieldmap, truth and activation, events.tsv, and perhaps echoes.h5.

    A Siemens scan's noise measurement is a further group of each file, and is noise.h5 too. The realistic
    head adds its poses as poses.tsv, and its image as the map's magnitude.
    """
    folder.mkdir(parents=True, exist_ok=True)
    scans = {"raw.h5": scanner}
    if mapping_scan:
        scans["echoes.h5"] = replace(
            scanner, trajectory="cartesian", repetitions=1, echo_times_s=(4.92e-3, 7.38e-3),
            acceleration=1, multiband=1, calibration="separate",
        )  # fmt: skip
        if isinstance(mapping := scans["echoes.h5"], SubjectScanner):
            scans["echoes.h5"] = replace(mapping.at(mapping.pose(0)), dummy_scans=None)
    noise = scanner.noise_measurement() if isinstance(scanner, SiemensScanner) else None
    if noise:
        with replacing(folder / "noise.h5") as draft:
            write_hdf5(draft, *noise)
    for name, scan in scans.items():
        with replacing(folder / name) as draft:
            write_hdf5(draft, scan.xml, scan.blocks())
            if noise:
                write_hdf5(draft, *noise, group="noise")
    volumes = {"fieldmap": scanner.fieldmap_hz(), "truth": scanner.truth(), "activation": scanner.active()}
    if isinstance(scanner, SubjectScanner):
        write_true_map(folder, scanner)
        poses = [scanner.pose(volume) for volume in range(scanner.repetitions)]
        columns = "\t".join(f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz")
        np.savetxt(folder / "poses.tsv", poses, "%.6f", "\t", header=columns, comments="")
    elif (folder / "poses.tsv").exists():  # The other head's magnitude would mask this one's map.
        for name in ("poses.tsv", "fieldmap_magnitude.nii.gz"):
            (folder / name).unlink(missing_ok=True)
    for name, values in volumes.items():
        write_volume(folder / f"{name}.nii.gz", values, scanner.affine)
    block_s = scanner.block_s
    onsets_s = np.arange(block_s, scanner.repetitions * scanner.repetition_time_s, 2 * block_s)
    rows = "".join(f"{onset_s:g}\t{block_s:g}\ttask\n" for onset_s in onsets_s)
    (folder / "events.tsv").write_text("onset\tduration\ttrial_type\n" + rows)
