"""``rtcorr simulate``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from rtcorr.cli.common import OutputFolder
from rtcorr.runtime.errors import InputError, printable

if TYPE_CHECKING:
    from rtcorr.simulate.scanner import Scanner

_MM_PER_DEGREE = 0.64


def simulate(
    output: OutputFolder = Path("rtcorr-scan"),
    trajectory: Literal["spiral", "spiral-in", "spiral-in-out", "epi"] = "spiral",
    matrix: Annotated[int, typer.Option(min=16, max=256)] = 64,
    slices: Annotated[int, typer.Option(min=1, max=64)] = 4,
    repetitions: Annotated[int, typer.Option(min=1, max=65535)] = 40,
    coils: Annotated[int, typer.Option(min=1, max=128)] = 8,
    shots: Annotated[int, typer.Option(min=1, max=64)] = 1,
    tr: Annotated[float, typer.Option(min=0.05, max=30, help="Seconds per volume.")] = 2.0,
    noise: Annotated[float, typer.Option(min=0, max=10, help="In the image; white matter is 0.55.")] = 0.005,
    acceleration: Annotated[int, typer.Option(min=1, max=4, help="In plane, with a calibration first.")] = 1,
    multiband: Annotated[int, typer.Option(min=1, max=8, help="For EPI.")] = 1,
    drift_hz: Annotated[float, typer.Option(min=-500, max=500, help="Over the whole run.")] = 0,
    seed: Annotated[int, typer.Option(min=0)] = 0,
    partial_fourier: Annotated[float, typer.Option(min=0.6, max=1, help="The share of an EPI's lines.")] = 1,
    ramp_sampling: Annotated[bool, typer.Option(help="For EPI.")] = True,
    reference: Annotated[
        Literal["epi", "gre", "first-frame"] | None,
        typer.Option(help="With --acceleration: Siemens' epi or gre, or a spiral's whole first-frame."),
    ] = None,
    vendor: Annotated[
        Literal["none", "siemens"],
        typer.Option(help="siemens: as its converter writes, with separate noise."),
    ] = "none",
    sequence: Annotated[
        Literal["product", "cmrr"], typer.Option(help="Siemens: whose multiband.")
    ] = "product",
    custom_keys: Annotated[
        bool, typer.Option(help="Siemens: put the multiband factor in the header.")
    ] = False,
    volumes_in: Annotated[
        Literal["repetition", "set", "phase"], typer.Option(help="Siemens: the counter of volumes.")
    ] = "repetition",
    correction_flag: Annotated[bool, typer.Option(help="Siemens: set flag 29 on all lines.")] = False,
    head: Annotated[
        Literal["simple", "realistic"],
        typer.Option(help="realistic: with its own field, dephasing, T2* and the coils' shading."),
    ] = "simple",
    motion: Annotated[
        Literal["none", "restless", "task"],
        typer.Option(help="Realistic head: a creep with sudden nods, or a nod during each task block."),
    ] = "none",
    motion_deg: Annotated[
        float, typer.Option(min=0, max=15, help="The largest turn. The head shifts by 0.64 mm a degree.")
    ] = 2.2,
    breathing_hz: Annotated[
        float, typer.Option(min=0, max=20, help="Realistic head: the amplitude of the lungs' field.")
    ] = 0,
    dummy_scans: Annotated[
        int | None,
        typer.Option(min=0, help="Realistic head: volumes before the first. By default, a steady state."),
    ] = None,
) -> None:
    """Simulate a head scan with a block-design task, a field-mapping scan, and the truth of both."""
    from rtcorr.simulate.scanner import Scanner
    from rtcorr.simulate.siemens import SiemensScanner
    from rtcorr.simulate.subject_scanner import SiemensSubjectScanner, SubjectScanner

    halves = 2 if trajectory == "spiral-in-out" else 1
    if 1.22 * halves * matrix**2 / shots > 65000 or 2 * shots > matrix:
        raise InputError(f"a {matrix}² scan cannot be read in {shots} shots; change --shots")
    if multiband > 1 and (trajectory != "epi" or slices % multiband):
        raise InputError("--multiband needs --trajectory epi, and must divide --slices")
    if trajectory != "epi" and shots % acceleration:
        raise InputError(
            "a spiral is accelerated by leaving out shots, so --acceleration must divide --shots"
        )
    if trajectory != "epi" and (partial_fourier < 1 or not ramp_sampling):
        raise InputError("--partial-fourier and --no-ramp-sampling need --trajectory epi")
    if reference and (acceleration == 1 or (trajectory == "epi") == (reference == "first-frame")):
        raise InputError("--reference needs --acceleration: epi or gre for an EPI, first-frame for a spiral")
    forms: dict[str, Any] = {
        "sequence": sequence, "custom_keys": custom_keys, "volumes_in": volumes_in,
        "correction_flag": correction_flag, "reference": "gre" if reference == "gre" else "epi",
    }  # fmt: skip
    if vendor != "siemens" and SiemensScanner(**forms) != SiemensScanner():
        raise InputError("these forms are Siemens' own; add --vendor siemens")
    if head == "simple" and (motion != "none" or breathing_hz or dummy_scans is not None):
        raise InputError("the simple head lies still in a steady state; add --head realistic")
    kind, forms = (SiemensScanner, forms | {"noise_scan": True}) if vendor == "siemens" else (Scanner, {})
    if head == "realistic":
        kind = SiemensSubjectScanner if vendor == "siemens" else SubjectScanner
        forms |= {"breathing_hz": breathing_hz, "dummy_scans": dummy_scans, "within_volumes": True}
    scanner = kind(
        trajectory, (matrix, matrix), slices, repetitions, coils, shots,
        acceleration=acceleration, multiband=multiband, helmet=multiband > 1, drift_hz=drift_hz,
        thickness_m=max(0.004, 0.1 / slices) if multiband > 1 else 0.004,
        repetition_time_s=tr, readout_s=0.02 * halves, noise=noise, seed=seed,
        partial_fourier=partial_fourier, ramp_sampling=ramp_sampling,
        calibration="first-frame" if reference == "first-frame" else "separate", **forms,
    )  # fmt: skip
    if isinstance(scanner, SubjectScanner) and motion != "none":
        scanner = scanner.moving(motion, _MM_PER_DEGREE * motion_deg, motion_deg)
    write_scan(output, scanner, mapping_scan=True)
    inputs = f"{output}/raw.h5 --fieldmap {output}/fieldmap.nii.gz"
    if multiband > 1 and vendor != "siemens":
        inputs += f" --multiband {multiband}"
    print(printable(f"Wrote {output}. Try: rtcorr correct {inputs} -o out.nii.gz"))


def write_true_map(folder: Path, scanner: "Scanner") -> Path:
    """Write a realistic head's map, with its unit and the magnitude that tells it from the air's field."""
    from rtcorr.formats.atomic import write_whole
    from rtcorr.formats.nifti import write_volume

    write_whole(folder / "fieldmap.json", '{"Units": "Hz"}\n')
    write_volume(folder / "fieldmap_magnitude.nii.gz", scanner.truth(), scanner.affine)
    write_volume(folder / "fieldmap.nii.gz", scanner.fieldmap_hz(), scanner.affine)
    return folder / "fieldmap.nii.gz"


def write_scan(folder: Path, scanner: "Scanner", *, mapping_scan: bool) -> None:
    """Write raw.h5, the true fieldmap, truth and activation, events.tsv, and perhaps echoes.h5.

    A Siemens scan's noise measurement is a further group of each file, and is noise.h5 too. The realistic
    head adds its poses as poses.tsv, and its image as the map's magnitude.
    """
    from dataclasses import replace

    import numpy as np

    from rtcorr.formats.atomic import replacing
    from rtcorr.formats.mrd_hdf5 import write_hdf5
    from rtcorr.formats.nifti import write_volume
    from rtcorr.simulate.siemens import SiemensScanner
    from rtcorr.simulate.subject_scanner import SubjectScanner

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
