"""``rtcorr simulate``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from rtcorr.runtime.errors import InputError, printable

if TYPE_CHECKING:
    from rtcorr.simulate.scanner import Scanner


def simulate(
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder to write.")] = Path(
        "rtcorr-scan"
    ),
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
) -> None:
    """Simulate a head scan with a block-design task, a field-mapping scan, and the truth of both."""
    from rtcorr.simulate.scanner import Scanner

    halves = 2 if trajectory == "spiral-in-out" else 1
    if 1.22 * halves * matrix**2 / shots > 65000 or 2 * shots > matrix:
        raise InputError(f"a {matrix}² scan cannot be read in {shots} shots; change --shots")
    if multiband > 1 and (trajectory != "epi" or slices % multiband):
        raise InputError("--multiband needs --trajectory epi, and must divide --slices")
    if trajectory != "epi" and shots % acceleration:
        raise InputError(
            "a spiral is accelerated by leaving out shots, so --acceleration must divide --shots"
        )
    scanner = Scanner(
        trajectory, (matrix, matrix), slices, repetitions, coils, shots,
        acceleration=acceleration, multiband=multiband, helmet=multiband > 1, drift_hz=drift_hz,
        thickness_m=max(0.004, 0.1 / slices) if multiband > 1 else 0.004,
        repetition_time_s=tr, readout_s=0.02 * halves, noise=noise, seed=seed,
    )  # fmt: skip
    write_scan(output, scanner, mapping_scan=True)
    print(
        printable(
            f"Wrote {output}. Try: rtcorr correct {output}/raw.h5 --fieldmap {output}/fieldmap.nii.gz "
            + f"--multiband {multiband} " * (multiband > 1)
            + "-o out.nii.gz"
        )
    )


def write_scan(folder: Path, scanner: "Scanner", *, mapping_scan: bool) -> None:
    """Write raw.h5, the true fieldmap, truth and activation, events.tsv, and perhaps echoes.h5."""
    from dataclasses import replace

    import numpy as np

    from rtcorr.formats.atomic import replacing
    from rtcorr.formats.mrd_hdf5 import write_hdf5
    from rtcorr.formats.nifti import write_volume

    folder.mkdir(parents=True, exist_ok=True)
    scans = {"raw.h5": scanner}
    if mapping_scan:
        scans["echoes.h5"] = replace(
            scanner, trajectory="cartesian", repetitions=1, echo_times_s=(4.92e-3, 7.38e-3),
            acceleration=1, multiband=1,
        )  # fmt: skip
    for name, scan in scans.items():
        with replacing(folder / name) as draft:
            write_hdf5(draft, scan.xml, scan.blocks())
    volumes = {"fieldmap": scanner.fieldmap_hz(), "truth": scanner.truth(), "activation": scanner.active()}
    for name, values in volumes.items():
        write_volume(folder / f"{name}.nii.gz", values, scanner.affine)
    block_s = scanner.block_s
    onsets_s = np.arange(block_s, scanner.repetitions * scanner.repetition_time_s, 2 * block_s)
    rows = "".join(f"{onset_s:g}\t{block_s:g}\ttask\n" for onset_s in onsets_s)
    (folder / "events.tsv").write_text("onset\tduration\ttrial_type\n" + rows)
