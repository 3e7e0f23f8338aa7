"""Making the service's map from a scan that has just ended."""

from collections.abc import Iterator

from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.fieldmaps.pair import map_from_pair, same_echo_time
from rtcorr.formats import journal
from rtcorr.formats.recording import Recording
from rtcorr.pipeline.setup import Setup
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.geometry import Warn
from rtcorr.scan.image import Run
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import HEAD_BYTES, Batch, Readout
from rtcorr.scan.roles import PAIR_VOLUMES, Role, could_map, declared_volumes
from rtcorr.workflows.map_runs import map_from_run
from rtcorr.workflows.mapping import map_from_echoes
from rtcorr.workflows.pairs import first_volumes, pair_scan, shift_direction
from rtcorr_live.census import Census
from rtcorr_live.history import latest_runs
from rtcorr_live.logs import log
from rtcorr_live.maps import FAILED_PAIR, MapKeeper
from rtcorr_live.recorder import Recorder
from rtcorr_live.state import RunState
from rtcorr_live.store import Store

_OPPOSED = -0.9


def role_by_its_data(role: str, protocol: Protocol, census: Census, maps: MapKeeper) -> str:
    """Return the role of a run that has ended with images, given the one that its header suggested."""
    if protocol.epi:
        return role
    if len(census.repetitions) > 1:
        return Role.FUNCTIONAL.value
    unsure = role == Role.FUNCTIONAL and not declared_volumes(protocol) and could_map(protocol)
    if not (role == Role.MAPPING or (unsure and len(census.echoes) > 1)):
        return role
    one_echo = len(census.echoes) == 1 and not protocol.declared("contrast")
    scout = census.crossed or (not census.shortfall and maps.outranks(protocol, len(census.slices)))
    return (Role.OTHER if one_echo or scout else Role.MAPPING).value


def may_end_a_pair(protocol: Protocol) -> bool:
    """Return whether a header leaves it open that its scan is the second of a reversed pair."""
    return protocol.epi and declared_volumes(protocol) <= PAIR_VOLUMES


def learn_map(live: RunState, role: str, error: str | None) -> str | None:
    """Make any map that this scan gives that of later runs. Return its error after that."""
    shared, protocol, scanned = live.shared, live.protocol, None
    setup = shared.maps.for_mapping(protocol)
    try:
        if may_end_a_pair(protocol):
            if partner := _reversed_partner(live.description, protocol, live.recorder, setup, shared.store):
                shared.maps.expect(live.id)
                scanned = _map_with_partner(partner, protocol, live.recorder, setup, live.warn)
        elif role == Role.MAPPING and not error:
            shared.maps.expect(live.id)
            scanned = _map_from_scan(protocol, live.recorder, live.census, setup, live.warn)
    except (InputError, OSError) as fault:
        if role == Role.MAPPING:
            return f"no field map could be made of it: {printable(fault)}"
        live.warn(f"{FAILED_PAIR}: {fault}")
    if scanned is None:
        if role == Role.MAPPING and not error:
            live.warn("this scan gives a field map together with the next, if that is its reverse")
        return error
    live.update(map_source=live.id, map_s=shared.maps.adopt(live.id, scanned, live.warn))
    log("field map scanned", run=live.id)
    return None if role == Role.MAPPING else error


def _map_from_scan(
    protocol: Protocol, recorder: Recorder, census: Census, setup: Setup, warn: Warn
) -> FieldMap:
    """Return the map of a scan of several echoes, or the finished one that a run of images holds."""
    if shortfall := census.shortfall:
        raise InputError(f"{shortfall}; repeat the scan")
    if protocol.images:
        return map_from_run(protocol, _received(recorder), warn)
    return map_from_echoes(protocol, _received(recorder), setup.settings, setup.files.get("trajectory"), warn)


def _reversed_partner(
    run: Run, protocol: Protocol, recorder: Recorder, setup: Setup, store: Store
) -> tuple[Recording, Protocol] | None:
    """Return the EPI before a short one, if the two are a reversed pair."""
    settings = setup.settings
    if not (found := _partner(run, protocol, store)) or not _is_short(recorder):
        return None
    stored, other = found
    try:
        own = shift_direction(protocol, _received(recorder), settings)
        if own @ shift_direction(other, stored.blocks(), settings) > _OPPOSED:
            return None
    except InputError:  # Their headers do not say.
        return None
    return found


def _map_with_partner(
    partner: tuple[Recording, Protocol], protocol: Protocol, recorder: Recorder, setup: Setup, warn: Warn
) -> FieldMap:
    """Return the map of a scan and its `_reversed_partner`."""
    (stored, other), settings = partner, setup.settings
    # The map lies where the head was last.
    later = pair_scan(protocol, _received(recorder), settings, warn)
    return map_from_pair(later, pair_scan(other, stored.blocks(), settings, lambda _: None), warn)


def _partner(run: Run, protocol: Protocol, store: Store) -> tuple[Recording, Protocol] | None:
    """Return the examination's EPI before this one, if it is alike and has not given a map itself."""
    before = [one for one in latest_runs(store) if one.run.started_s < run.started_s and one.protocol.epi]
    if not before:
        return None
    earlier, _, other, _ = before[-1]
    echoes_s = (next(iter(one.echo_times_s), None) for one in (other, protocol))
    alike = other.recon.matrix == protocol.recon.matrix and same_echo_time(*echoes_s)
    free = earlier.examination == run.examination and earlier.map_source != earlier.id
    return (Recording(store.runs / earlier.id), other) if alike and free else None


def _is_short(recorder: Recorder) -> bool:
    """Return whether all of a run's readouts lie within the volumes that a pair's scan may have."""
    within = sum(map(len, first_volumes(_received(recorder), PAIR_VOLUMES)))
    return within == recorder.received.first_bytes // HEAD_BYTES


def _received(recorder: Recorder) -> Iterator[list[Readout]]:
    """Yield all of a run's readouts, whether or not they have reached the disk."""
    at = journal.START
    while at < recorder.received.end:
        parts = recorder.read(at).parts
        at += journal.record_bytes(parts)
        yield Batch(*parts).unpack()
