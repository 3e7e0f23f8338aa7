"""Opening raw data together with their Pulseq sequence, if they have one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.pulseq import choice
from rtcorr.formats.raw import Scan, open_raw
from rtcorr.pipeline.config import validate
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.geometry import Warn
from rtcorr.trajectories.options import TrajectoryOptions

PLACEHOLDER = "a Pulseq scan's header and counters are placeholders; give its .seq with --sequence"
_OPTIONS = ("sequence", "sequence_axes", "trajectory")

AnyOptions = TypeVar("AnyOptions", bound=TrajectoryOptions)


def open_sequenced(path: Path, settings: Mapping[str, Any], warn: Warn, *, required: bool = True) -> Scan:
    """Return the raw scan at a path. One of Pulseq's with no sequence is refused, if that is `required`."""
    options = validate(TrajectoryOptions, {name: settings[name] for name in _OPTIONS if name in settings})
    scan, given = open_raw(path), options.sequence
    if given and not given.is_dir():
        return _through(given, scan, options, warn)
    protocol, clues = parse_header(scan.xml), choice.Clues.of(scan.xml)
    if protocol.sequenced or protocol.images or protocol.adjustment:
        return scan
    found = (given and choice.in_folder(given, clues)) or choice.beside(path)
    suspected = clues.suggest_pulseq(protocol)
    if not (found or suspected) or _has_trajectory(scan):
        return scan
    if found and not options.trajectory:
        return _through(found, scan, options, warn)
    if required and clues.certain and not options.trajectory:
        raise no_sequence(clues, given)
    if required and suspected:
        warn(PLACEHOLDER)
    return scan


def no_sequence(clues: choice.Clues, folder: Path | None) -> InputError:
    """Return the error for a Pulseq scan whose sequence is not found."""
    named = f"has the signature {clues.signature}"
    if not clues.signature:
        named = f"is named {printable(clues.file or clues.protocol + '.seq', 80)}"
    remedy = f"copy it to {folder}" if folder else "give it with --sequence"
    return InputError(
        f"the scan is of a Pulseq sequence, which {named}, and its header is a placeholder; {remedy}"
    )


def for_other_scan(settings: AnyOptions) -> AnyOptions:
    """Return a scan's settings for another, such as its mapping scan, whose sequence may lie with its own."""
    given = settings.sequence
    return settings.model_copy(update={"sequence": given.parent if given and not given.is_dir() else given})


def _through(sequence: Path, scan: Scan, options: TrajectoryOptions, warn: Warn) -> Scan:
    from rtcorr.formats.pulseq.scan import with_sequence  # Slow to import.

    return with_sequence(scan, sequence, options.sequence_axes, warn)


def _has_trajectory(scan: Scan) -> bool:
    readouts = (readout for block in scan.blocks() for readout in block if not readout.auxiliary)
    return next((readout.columns > 0 for readout in readouts), False)
