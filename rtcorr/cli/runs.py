"""``rtcorr runs``."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from rtcorr.runtime.errors import InputError, printable

DATA = Path("rtcorr-data")
Data = Annotated[Path, typer.Option(help="The service's --data.")]
RefinedFolder = Annotated[
    Path | None, typer.Option(help="Where refine --follow writes, if not into the service's refined/.")
]


def runs(
    folder: Annotated[Path | None, typer.Argument(metavar="[DIR]", help="The same as --data.")] = None,
    data: Data = DATA,
) -> None:
    """List the recorded runs, by examination."""
    from rtcorr.workflows.examinations import read_examinations, size_bytes

    examinations, unreadable = read_examinations(folder or data)
    names = {run: printable(run.protocol.name) for one in examinations for run in one.runs}
    width = max(map(len, ["PROTOCOL", *names.values()]))
    # Scripts read one line per run, and count the columns from the left.
    print(f"{'RUN':<31}{'STATE':<12}{'READOUTS':>9}{'MB':>9}  {'PROTOCOL':<{width}}  {'ROLE':<13}EXAMINATION")
    for examination in examinations:
        if sys.stdout.isatty() and examination is not examinations[0]:
            print()
        for run in examination.runs:
            state = "unfinished" if not run.ending else "failed" if run.ending["error"] else "complete"
            note = f" ({run.ending['error']})" if run.ending and run.ending["error"] else ""
            try:
                sizes = f"{run.extent()[0]:>9}{size_bytes(run) / 1e6:>9.1f}"
            except (InputError, OSError) as error:
                unreadable[run.folder] = str(error)
                continue
            purpose = f"{names[run] or '-':<{width}}  {run.role:<13}{examination.id}"
            print(printable(f"{run.folder.name:<30} {state:<12}{sizes}  {purpose}{note}", 1000))
    for path, reason in unreadable.items():
        print(printable(f"{path.name:<30} {'unreadable':<32}({reason})"))
