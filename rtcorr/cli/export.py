"""``rtcorr export``."""

import errno
from pathlib import Path
from typing import Annotated

import typer

from rtcorr.cli.common import Raw, SequenceFlag, warn
from rtcorr.runtime.errors import InputError, printable


def export(
    raw: Raw,
    output: Annotated[Path, typer.Option("--output", "-o", help="The MRD file to write.")],
    stream: Annotated[bool, typer.Option("--stream", help="Write MRD's streaming format, not HDF5.")] = False,
    anonymise: Annotated[
        bool, typer.Option("--anonymise", help="Leave out the subject, the site, and all IDs and dates.")
    ] = False,
    sequence: SequenceFlag = None,
) -> None:
    """Write a recorded run as standard MRD, with every readout as it arrived."""
    from rtcorr.formats import run_lock
    from rtcorr.formats.anonymous import anonymous_blocks, anonymous_header
    from rtcorr.formats.atomic import check_writable, replacing
    from rtcorr.formats.images.reading import holds_images
    from rtcorr.formats.mrd_hdf5 import write_hdf5
    from rtcorr.formats.mrd_stream import write_stream
    from rtcorr.formats.recording import Recording
    from rtcorr.workflows.sequences import open_sequenced

    check_writable(output)
    if holds_images(raw):
        raise InputError("export takes a recorded run or a raw file; for a NIfTI of images, use correct")
    # An anonymous header no longer tells that it is a Pulseq scan's placeholder.
    scan = open_sequenced(raw, {"sequence": sequence}, warn, required=anonymise)
    xml = anonymous_header(scan.xml) if anonymise else scan.xml
    blocks = anonymous_blocks(scan) if anonymise else scan.blocks()
    try:
        with run_lock.reading(raw), replacing(output) as draft:
            (write_stream if stream else write_hdf5)(draft, xml, blocks)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise InputError(
            f"cannot write {output} ({error.strerror}); make room, or use another disk"
        ) from None
    if isinstance(scan, Recording) and not scan.ending:
        warn("the run is unfinished; the file holds what was recorded so far")
    print(f"Wrote {printable(output)}")
