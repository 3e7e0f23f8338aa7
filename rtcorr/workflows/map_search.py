"""Finding a field map's sign and offset, against an undistorted image."""

from dataclasses import dataclass

import numpy as np

from rtcorr.pipeline.self_check import View
from rtcorr.pipeline.setup import RunContext

_WRAPS = (0, 1, -1, 2, -2)
# Without a known wrap, offsets are scanned this far, or for this many steps if that is less.
_WIDEST_HZ = 1100.0
_MOST_STEPS = 20


@dataclass(frozen=True, slots=True)
class Candidate:
    """One reading of the map, and how well it restores the reference's edges."""

    sign: int
    """0 for no correction at all."""
    offset_hz: float
    edge_r: float


def search_map(views: list[View], run: RunContext, wrap_hz: float | None) -> list[Candidate]:
    """Return candidates: the present settings, no correction, then the others.

    The offsets are whole wraps of the map. If its wrap is unknown, the best offset is searched for.
    Sharpness would be no guide: on EPI it can prefer the wrong sign.
    """
    assert run.maps
    settings, drift_hz = run.settings, run.maps.drift_hz

    def judge(sign: int, offset_hz: float) -> Candidate:
        # The views have the map as the run has it, with its present sign and offset.
        turn = sign * settings.fieldmap_sign
        added_hz = abs(sign) * (offset_hz + drift_hz) - turn * (settings.fieldmap_offset + drift_hz)
        scores = [view.edge_r(turn, added_hz) for view in views]
        return Candidate(sign, offset_hz, float(np.mean(scores)))

    def best_offset(sign: int) -> Candidate:
        # One step is a quarter turn over the readout.
        step_hz = min(0.25 / (np.abs(views[0].times_s).max() or 1), _WIDEST_HZ)
        steps, best = min(int(_WIDEST_HZ / step_hz), _MOST_STEPS), judge(sign, 0.0)
        for _ in range(3):
            offsets_hz = {round(float(best.offset_hz + n * step_hz)) for n in range(-steps, steps + 1)}
            best = max((judge(sign, hz) for hz in sorted(offsets_hz)), key=lambda candidate: candidate.edge_r)
            step_hz, steps = step_hz / 3, 2
        return best

    candidates = [judge(settings.fieldmap_sign, settings.fieldmap_offset), judge(0, 0.0)]
    if wrap_hz:
        candidates += [judge(sign, round(wraps * wrap_hz, 1)) for wraps in _WRAPS for sign in (1, -1)]
    else:
        candidates += [best_offset(1), best_offset(-1), judge(1, 0.0), judge(-1, 0.0)]
    return list(dict.fromkeys(candidates))
