"""What a run starts with: its map, settings and noise, and the folder that keeps them."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import rtcorr
from rtcorr.formats import recording
from rtcorr.formats.mrd_stream import stream_bytes
from rtcorr.formats.recording import Recording
from rtcorr.pipeline.setup import Setup
from rtcorr.scan.image import Run
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import Readout
from rtcorr.scan.roles import Role
from rtcorr.workflows.inputs import load_setup, pack_setup
from rtcorr_live.history import STORED, find_noise
from rtcorr_live.maps import Choice, MapKeeper
from rtcorr_live.reference import with_reference
from rtcorr_live.sequences import RunSequence
from rtcorr_live.store import Store

_WAIT_S = 10.0


@dataclass(frozen=True, slots=True, eq=False)
class Opening:
    """A run's own thread works it out, while its first readouts are queued."""

    setup: Setup
    noise: list[Readout]
    """The readouts of a separate noise measurement."""
    warnings: list[str]
    lack: str | None
    """Why it has no map, though it needs one."""
    facts: dict[str, Any] = field(default_factory=dict)
    """For the run's description."""
    create: Callable[[], None] | None = None
    """Makes a new run's folder."""


def resume(stored: Recording, maps: MapKeeper) -> Opening:
    """Return the opening that a recorded run had."""
    machine = {"threads": maps.plain.threads, "memory_gb": maps.plain.settings.memory_gb}
    setup, facts = load_setup(machine, stored, lambda _: None), stored.description
    return Opening(setup, stored.noise, list(facts["warnings"]), facts.get("lacks_map"))


def begin(
    run: Run, sequence: RunSequence, protocol: Protocol, draft: Path, store: Store, maps: MapKeeper, *,
    resumable: bool, awaits: Callable[[], bool],
) -> Opening:  # fmt: skip
    """Return a new run's opening. It waits briefly while it `awaits` a map or a noise measurement."""
    until_s = time.monotonic() + _WAIT_S
    while awaits() and time.monotonic() < until_s:
        time.sleep(0.005)
    corrected = run.role in (Role.FUNCTIONAL, Role.OTHER)
    choice = maps.choose(protocol) if corrected else Choice(maps.for_mapping(protocol), [])
    choice = choice._replace(setup=with_reference(choice.setup, run, store))
    choice = choice._replace(warnings=[*choice.warnings, *sequence.warnings])
    lack = choice.lack if run.role == Role.FUNCTIONAL else None
    named = protocol.noise_measurement
    noise = find_noise(store, named) if named not in ("", protocol.measurement) else []
    facts = {"map_source": choice.source, "map_s": choice.made_s, "realigned": choice.setup.settings.realigns}

    def create() -> None:
        settings, files = pack_setup(choice.setup)
        if noise:
            files[recording.NOISE] = b"".join(stream_bytes(sequence.xml, [noise]))
        files |= {recording.HEADER: sequence.xml.encode(), **sequence.files}
        description = {name: getattr(run, name) for name in STORED} | facts
        description |= {"rtcorr": rtcorr.__version__, "settings": settings, "warnings": choice.warnings}
        description |= {"lacks_map": lack, "resumable": resumable}
        recording.create(store.runs / run.id, draft, description, files)

    return Opening(choice.setup, noise, choice.warnings, lack, facts, create)
