"""What the recordings say of earlier runs: how they ended, their examination, their noise."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from rtcorr.formats.mrd_header import header_tree, measurement_ids
from rtcorr.formats.recording import Recording
from rtcorr.runtime.errors import InputError
from rtcorr.scan.image import Run
from rtcorr.scan.noise import noise_readouts
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import Readout
from rtcorr_live.publisher import Counts
from rtcorr_live.store import Store

STORED = ("role", "examination", "started_s", "map_source", "map_s", "self_check", "realigned")
"""The fields of a `Run` that its recording keeps, at its start and again at its end."""

_REMEMBERED = 32


class Past(NamedTuple):
    """A recorded run. One that never ended is ``interrupted``."""

    run: Run
    counts: Counts
    protocol: Protocol
    resumable: bool


def describe(run: str, protocol: Protocol, **facts: Any) -> Run:
    """Return the description that subscribers get."""
    return Run(
        id=run,
        name=protocol.name,
        matrix=protocol.recon.matrix,
        slices=protocol.declared("slice"),
        repetitions=protocol.declared("repetition"),
        repetition_time_s=protocol.repetition_time_s,
        **facts,
    )


def past(stored: Recording) -> Past:
    """Return a recorded run as it was last described."""
    protocol, ending = stored.protocol, stored.ending or {}
    facts: dict[str, Any] = stored.description | ending | {"role": stored.role}
    run = describe(stored.folder.name, protocol, **{name: facts[name] for name in STORED if name in facts})
    run = replace(run, state="ended" if ending else "interrupted", error=ending.get("error"))
    counts = (ending.get("slices", 0), ending.get("volumes", 0))
    return Past(
        replace(run, warnings=tuple(facts["warnings"])), counts, protocol, facts.get("resumable") is not False
    )


def recall(store: Store, run: str) -> tuple[Run, Counts] | None:
    """Return how a recorded run ended."""
    with suppress(InputError, OSError):
        if (folder := store.find(run)) and (stored := Recording(folder)).ending:
            return past(stored)[:2]
    return None


def latest_runs(store: Store) -> list[Past]:
    """Return the last few recorded runs, oldest first."""
    found: list[Past] = []
    for stored in store.latest():
        with suppress(InputError):
            found.append(past(stored))
        if len(found) == _REMEMBERED:
            break
    return sorted(found, key=lambda one: one.run.started_s)


def find_noise(store: Store, measurement: str) -> list[Readout]:
    """Return the noise readouts of the latest run with this measurement ID; none if there is no such run."""
    for run in store.latest():
        with suppress(InputError, OSError):
            if measurement in run.xml and measurement_ids(header_tree(run.xml))[0] == measurement:
                return noise_readouts(run.blocks())
    return []
