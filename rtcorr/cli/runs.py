"""``rtcorr runs``."""

from pathlib import Path
from typing import Annotated

import typer

from rtcorr.runtime.errors import InputError, printable


def runs(
    folder: Annotated[Path | None, typer.Argument(metavar="[DIR]", help="The same as --data.")] = None,
    data: Annotated[Path, typer.Option(help="The service's --data.")] = Path("rtcorr-data"),
) -> None:
    """List the recorded runs."""
    from rtcorr.formats.mrd_header import parse_header
    from rtcorr.formats.recording import Recording

    root = (folder or data) / "runs"
    if not root.is_dir():
        raise InputError(f"{root} does not exist; give the folder that rtcorr serve had as --data")
    print(f"{'RUN':<31}{'STATE':<12}{'READOUTS':>9}{'MB':>9}  PROTOCOL")
    for path in sorted(root.iterdir()):
        try:
            run = Recording(path)
            state = "unfinished" if not run.ending else "failed" if run.ending["error"] else "complete"
            megabytes = sum(file.stat().st_size for file in path.iterdir()) / 1e6
            note = f" ({run.ending['error']})" if run.ending and run.ending["error"] else ""
            row = f"{state:<12}{run.extent()[0]:>9}{megabytes:>9.1f}  {parse_header(run.xml).name}{note}"
        except (InputError, OSError) as error:
            row = f"{'unreadable':<32}({error})"
        print(printable(f"{path.name:<30} {row}"))
