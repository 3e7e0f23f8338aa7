"""From a frame's readouts to shots: where and when each sample was taken."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.interpolate import make_interp_spline

from rtcorr.pipeline import described, epi
from rtcorr.pipeline.measured import first_order
from rtcorr.pipeline.setup import Context
from rtcorr.pipeline.units import MEASURED, Columns, interpret
from rtcorr.runtime.arrays import Bool, Int, Real
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import REVERSE, Readout


@dataclass(frozen=True, slots=True, eq=False)
class Shots:
    """A frame's kept samples, end to end."""

    readouts: list[Readout]
    spans: list[slice]
    """The samples kept of each readout."""
    lengths: list[int]
    """The samples in each shot or line."""
    columns: Columns
    times_s: Real
    """From the echo time."""
    kind: str
    """``EPI``, ``Cartesian`` or ``non-Cartesian``."""

    @property
    def excitations(self) -> Int:
        """Where each excitation's samples start."""
        if self.kind == "EPI":
            return np.asarray(np.r_[0, np.flatnonzero(np.diff(self.times_s) < -1e-7) + 1])
        return np.cumsum([0, *self.lengths[:-1]])

    def select(self, chosen: Bool) -> "Shots":
        """Return one unbroken stretch of each shot."""
        cuts = np.cumsum([span.stop - span.start for span in self.spans])[:-1]
        readouts, spans = [], []
        for readout, span, own in zip(self.readouts, self.spans, np.split(chosen, cuts), strict=True):
            if own.any():
                start = span.start + int(own.argmax())
                readouts.append(readout)
                spans.append(slice(start, start + int(own.sum())))
        lengths = [int(own.sum()) for own in np.split(chosen, np.cumsum(self.lengths)[:-1])]
        indices = np.flatnonzero(chosen)
        return Shots(readouts, spans, lengths, self.columns.select(indices), self.times_s[indices], self.kind)


def is_epi(readouts: list[Readout], protocol: Protocol) -> bool:
    """Return whether readouts are the lines of echo trains, whose order in time matters."""
    mixed = len({readout.flags & REVERSE for readout in readouts}) > 1
    return mixed or protocol.epi


def find_shots(readouts: list[Readout], context: Context) -> Shots:
    """Return the shots of one average's readouts, which are in time order for an EPI, and else sorted."""
    protocol, attached = context.protocol, all(readout.columns for readout in readouts)
    if context.setup.trajectory is not None or (not attached and protocol.description == described.SPIRAL):
        shots = _from_outside(readouts, context)
    elif attached:
        shots = _attached(readouts, context)
    elif protocol.trajectory == "cartesian" or is_epi(readouts, protocol):
        shots = _lines(readouts, context)
    elif context.settings.probes:
        spans = [_kept(readout) for readout in readouts]
        unknown = Columns(np.zeros((sum(span.stop - span.start for span in spans), 2)), MEASURED)
        shots = _assemble(_by_step(readouts), spans, unknown, context)
    else:
        raise InputError(
            f"the readouts of this {printable(protocol.trajectory, 30)} scan carry no trajectory, "
            "and the header "
            "describes none that rtcorr knows; attach it in the converter, or give it with --trajectory"
        )
    if shots.columns.units == MEASURED and shots.columns.harmonics is not None:
        k = first_order(shots.columns.harmonics, readouts[0], context)
        shots = replace(shots, columns=replace(shots.columns, k=k))
    if _are_lines(shots):
        shots = _time_lines(shots, context)
    return _delay(shots, 1e-6 * context.settings.gradient_delay_us)


def _kept(readout: Readout) -> slice:
    return slice(readout.discard_pre, readout.samples - readout.discard_post)


def _assemble(chains: list[list[Readout]], spans: list[slice], columns: Columns, context: Context) -> Shots:
    """Time the samples of shots that are each a chain of ADC segments, read without a pause."""
    readouts = [readout for chain in chains for readout in chain]
    dwells_us = np.array([readout.dwell_us for readout in readouts], np.float64)
    if not np.all((dwells_us > 0.01) & (dwells_us < 1e4)):
        given = context.protocol.parameters
        dwells_us[:] = given.get("dwellTime") or 1e-3 * given.get("SamplingTime_ns", 0)
        if context.timed and not dwells_us.all():
            raise InputError(
                "the readouts have no usable sample_time_us, so no field can be corrected; set it"
            )
    times_s, lengths, each = [], [], iter(zip(spans, 1e-6 * dwells_us, strict=True))
    for chain in chains:
        start, length = -chain[0].centre_sample, 0
        for readout, (span, dwell_s) in zip(chain, each, strict=False):
            times_s.append((start + np.arange(span.start, span.stop)) * dwell_s)
            start, length = start + readout.samples, length + span.stop - span.start
        lengths.append(length)
    return Shots(readouts, spans, lengths, columns, np.concatenate(times_s), "non-Cartesian")


def _attached(readouts: list[Readout], context: Context) -> Shots:
    if len({readout.columns for readout in readouts}) > 1:
        raise InputError(
            "the readouts' trajectories differ in their number of columns; convert the data again"
        )
    spans = [_kept(readout) for readout in readouts]
    trajectory = np.concatenate([r.trajectory[span] for r, span in zip(readouts, spans, strict=True)])
    columns = interpret(trajectory, context.protocol, context.settings, context.warn)
    if columns.units == MEASURED:
        chains = (
            [[readout] for readout in readouts] if is_epi(readouts, context.protocol) else _by_step(readouts)
        )
        return _assemble(chains, spans, columns, context)
    pieces = np.split(columns.k, np.cumsum([span.stop - span.start for span in spans])[:-1])
    chains = [[readouts[0]]]
    for (before, readout), (earlier, later) in zip(pairwise(readouts), pairwise(pieces), strict=True):
        # The segment counter may number shots too. An ADC segment carries on where the last one stopped.
        stride = np.linalg.norm(np.diff(np.r_[earlier[-3:]], axis=0), axis=1).max(initial=0)
        reach = (before.discard_post + readout.discard_pre + 3) * max(stride, 0.1)
        if before.step == readout.step and np.linalg.norm(later[0] - earlier[-1]) <= reach:
            chains[-1].append(readout)
        else:
            chains.append([readout])
    return _assemble(chains, spans, columns, context)


def _by_step(readouts: list[Readout]) -> list[list[Readout]]:
    chains: dict[int, list[Readout]] = {}
    for readout in readouts:
        chains.setdefault(readout.step, []).append(readout)
    return list(chains.values())


def _from_outside(readouts: list[Readout], context: Context) -> Shots:
    steps, chains = sorted({readout.step for readout in readouts}), _by_step(readouts)
    rows = [steps.index(chain[0].step) for chain in chains]
    spans = [_kept(readout) for chain in chains for readout in chain]
    total = sum(readout.samples for readout in chains[0])
    if any(
        [(r.samples, _kept(r)) for r in chain] != [(r.samples, _kept(r)) for r in chains[0]]
        for chain in chains
    ):
        raise InputError("the shots differ in length, so they need trajectories of their own; attach them")
    starts = np.cumsum([0] + [readout.samples for readout in chains[0]])
    kept = np.concatenate(
        [np.arange(s.start, s.stop) + start for s, start in zip(spans, starts[:-1], strict=False)]
    )
    if (side := context.setup.trajectory) is not None:
        table = described.from_side_file(side, len(chains), (total, len(kept)))[rows]
        table = table[:, kept] if table.shape[1] == total else table
        columns = interpret(
            table.reshape(-1, table.shape[-1]), context.protocol, context.settings, context.warn
        )
        return _assemble(chains, spans, columns, context)
    k = described.spiral(context.protocol, [chain[0].step - steps[0] for chain in chains], total - kept[0])
    # The spiral starts at the first kept sample. Samples past its end lie on the rewinder.
    end = kept[0] + k.shape[1]
    spans = [
        slice(span.start, int(np.clip(end - start, span.start, span.stop)))
        for span, start in zip(spans, np.tile(starts[:-1], len(chains)), strict=True)
    ]
    return _assemble(
        chains, spans, Columns(k[:, kept[kept < end] - kept[0]].reshape(-1, 2), "described"), context
    )


def centre_line(readouts: list[Readout], context: Context) -> tuple[int, str]:
    """Return the number of the line with ky = 0, and what says so."""
    protocol, steps = context.protocol, [readout.step for readout in readouts]
    first, last = min(steps), max(steps)
    if context.settings.centre_line is not None and not readouts[0].encoding_space:
        if not first <= context.settings.centre_line <= last:
            raise InputError(f"the lines run from {first} to {last}; give one of them as --centre-line")
        return context.settings.centre_line, "the settings"
    # With partial Fourier, Siemens' converter declares the centre that a full scan would have.
    if protocol.siemens and first < readouts[0].centre_line < last:
        return readouts[0].centre_line, "the scanner"
    declared = protocol.counters.get("kspace_encoding_step_1")
    if declared and declared.centre is not None:
        # The header may count from another start.
        centre = declared.centre + (first - declared.minimum if last - first + 1 == declared.count else 0)
        if first < centre < last:
            return centre, "the header"
    return (first + last + 1) // 2, "the middle of the lines"


def _lines(readouts: list[Readout], context: Context) -> Shots:
    protocol, steps = context.protocol, np.array([readout.step for readout in readouts])
    centre = centre_line(readouts, context)[0]
    ky = (steps - centre) * (protocol.recon.fov_m[1] / protocol.encoded.fov_m[1])
    spans = [_kept(readout) for readout in readouts]
    kx = [described.line(protocol, readout)[span] for readout, span in zip(readouts, spans, strict=True)]
    k = np.column_stack([np.concatenate(kx), np.repeat(ky, [len(line) for line in kx])])
    return _assemble([[readout] for readout in readouts], spans, Columns(k, "described"), context)


def _are_lines(shots: Shots) -> bool:
    """Return whether each readout is one line along kx."""
    if len(set(shots.lengths)) > 1 or len(shots.lengths) != len(shots.readouts) or min(shots.lengths) < 4:
        return False
    k = shots.columns.k.reshape(len(shots.lengths), -1, 2)
    return len(k) > 1 and bool(
        np.all(np.ptp(k[..., 1], axis=1) < 1.1) and np.all(np.ptp(k[..., 0], axis=1) > 1.1)
    )


def _time_lines(shots: Shots, context: Context) -> Shots:
    """Put each line's crossing of kx = 0 at its echo."""
    k = shots.columns.k.reshape(len(shots.lengths), -1, 2)
    times_s = shots.times_s.reshape(k.shape[:2]).copy()
    for kx, line_s in zip(k[..., 0], times_s, strict=True):
        order = np.argsort(kx)
        line_s -= np.interp(0, kx[order], line_s[order])
    if not is_epi(shots.readouts, context.protocol) and len(set(k[:, -1, 0] > k[:, 0, 0])) == 1:
        return replace(shots, times_s=times_s.ravel(), kind="Cartesian")
    spacing_s = epi.echo_spacing_s(context.protocol, context.settings)
    if context.timed:
        if not spacing_s or spacing_s < 0.9 * np.ptp(times_s[0]):
            raise InputError(
                "the header gives no usable echo spacing for this EPI; give it with --echo-spacing-ms"
            )
        segments = np.array([readout.segment for readout in shots.readouts])
        train, staggered = int(context.protocol.parameters.get("etl", 0)), context.settings.echo_time_shift
        numbers = epi.echo_numbers(np.median(k[..., 1], axis=1), segments, train, staggered=staggered)
        times_s += spacing_s * numbers[:, None]
    return replace(shots, times_s=times_s.ravel(), kind="EPI")


def _delay(shots: Shots, delay_s: float) -> Shots:
    """Return the shots with k(t − delay). A line carries on past its ends; other shots rest there."""
    if not delay_s:
        return shots
    k = shots.columns.k.copy()
    cuts = np.cumsum(shots.lengths)[:-1]
    for shot, times_s in zip(np.split(k, cuts), np.split(shots.times_s, cuts), strict=True):
        if len(shot) < 4 or not np.all(np.diff(times_s) > 0):
            raise InputError(
                "--gradient-delay-us needs readouts with a sample_time_us and at least four samples"
            )
        if shots.kind == "non-Cartesian":
            shot[:] = make_interp_spline(times_s, shot)(np.clip(times_s - delay_s, times_s[0], times_s[-1]))
        else:
            shot[:] = make_interp_spline(times_s, shot, k=1)(times_s - delay_s)
    return replace(shots, columns=replace(shots.columns, k=k))
