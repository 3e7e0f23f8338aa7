"""``rtcorr simulate``."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from rtcorr.cli.common import OutputFolder
from rtcorr.runtime.errors import InputError, printable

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
    from rtcorr.workflows.simulation import write_scan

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
