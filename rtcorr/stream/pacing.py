"""Replaying a scan at the scanner's pace."""

from collections.abc import Iterable, Iterator

from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import TICK_S, Readout

_GROUP_READOUTS = 512


def paced(blocks: Iterable[list[Readout]], protocol: Protocol) -> Iterator[tuple[float, list[Readout]]]:
    """Yield each frame's consecutive readouts of one moment, with their time since the first in seconds.

    Time stamps count Siemens' 2.5 ms ticks. Where they stand still, a volume takes one TR, with the
    slices spread evenly over it.
    """
    period_s = protocol.repetition_time_s or 0.0
    # A longer gap is the wait between an adjustment scan and the run.
    longest_s = max(2 * period_s, 5.0)
    slices: dict[int, int] = {}
    stamp = first_volume = None
    stamped, due_s = False, 0.0
    group: list[Readout] = []
    for readout in (readout for block in blocks for readout in block):
        at_s = due_s
        if stamp is not None and readout.time_stamp > stamp:
            stamped, at_s = True, due_s + min((readout.time_stamp - stamp) * TICK_S, longest_s)
        # The clock starts again at midnight; a small step back is only a readout out of order.
        if stamp is None or not 0 <= stamp - readout.time_stamp < 3600 / TICK_S:
            stamp = readout.time_stamp
        if not stamped and not readout.auxiliary:
            volume = readout.repetition + readout.set + readout.phase  # Any one of them may count volumes.
            first_volume = volume if first_volume is None else first_volume
            position = slices.setdefault(readout.slice, len(slices))
            place = position / max(protocol.declared("slice") or 1, len(slices))
            at_s = max(due_s, (volume - first_volume + place) * period_s)
        if group and (at_s > due_s or readout.key != group[-1].key or len(group) == _GROUP_READOUTS):
            yield due_s, group
            group = []
        group.append(readout)
        due_s = at_s
    if group:
        yield due_s, group
