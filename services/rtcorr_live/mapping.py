"""Making the service's map from a scan that has just ended."""

from collections.abc import Iterator

from rtcorr.formats import journal
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import Batch, Readout
from rtcorr.scan.roles import Role, could_map, declared_volumes
from rtcorr_live.census import Census
from rtcorr_live.maps import MapKeeper
from rtcorr_live.recorder import Recorder


def role_by_its_data(role: str, protocol: Protocol, census: Census, maps: MapKeeper) -> str:
    """Return the role of a run that has ended with images, given the one that its header suggested."""
    if len(census.repetitions) > 1:
        return Role.FUNCTIONAL.value
    unsure = role == Role.FUNCTIONAL and not declared_volumes(protocol) and could_map(protocol)
    if not (role == Role.MAPPING or (unsure and len(census.echoes) > 1)):
        return role
    one_echo = len(census.echoes) == 1 and not protocol.declared("contrast")
    scout = census.crossed or (not census.shortfall and maps.outranks(protocol, len(census.slices)))
    return (Role.OTHER if one_echo or scout else Role.MAPPING).value


def received(recorder: Recorder) -> Iterator[list[Readout]]:
    """Yield all of a run's readouts, whether or not they have reached the disk."""
    at = journal.START
    while at < recorder.received.end:
        parts = recorder.read(at).parts
        at += journal.record_bytes(parts)
        yield Batch(*parts).unpack()
