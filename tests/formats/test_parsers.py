"""Properties of the wire format, the MRD parser, the journal and frame assembly."""

import io
import itertools
import os
from dataclasses import asdict, replace

import ismrmrd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rtcorr
from parsers import examples, journal_bytes, parse_journal
from rtcorr.formats import journal
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.mrd_stream import StreamReader
from rtcorr.scan.assembly import Assembler
from rtcorr.scan.readout import Batch
from rtcorr.stream import wire
from rtcorr.stream.pacing import paced
from scans import SPIRAL, Scan, changed

EXAMPLES = examples()


@st.composite
def acquisitions(draw):
    coils, samples, columns = draw(st.integers(1, 3)), draw(st.integers(0, 9)), draw(st.integers(0, 3))
    values = (
        np.random.default_rng(draw(st.integers(0, 99))).standard_normal((5, samples, 2)).astype(np.float32)
    )
    one = ismrmrd.Acquisition.from_array(
        values[:coils].view(np.complex64)[..., 0], values[:columns, :, 0].T.copy()
    )
    counters = {name: draw(st.integers(0, 65535)) for name in ("slice", "repetition", "contrast", "segment")}
    return changed(
        one, flags=draw(st.integers(0, 2**52 - 1)), center_sample=draw(st.integers(0, 65535)), **counters
    )


def readouts_of(scan):
    reader = StreamReader(io.BytesIO(scan.stream()))
    assert reader.header() == scan.xml
    return [readout for batch in reader.batches() for readout in batch.unpack()]


@given(st.lists(acquisitions(), max_size=5))
def test_readouts_survive_the_mrd_stream_and_a_batch(sent):
    readouts = Batch.pack(readouts_of(Scan("<a/>", sent))).unpack()
    for readout, one in zip(readouts, sent, strict=True):
        assert readout.key == (one.idx.repetition, one.idx.slice, one.idx.contrast)
        assert (readout.flags, readout.segment, readout.centre_sample) == (
            one.flags,
            one.idx.segment,
            one.center_sample,
        )
        np.testing.assert_array_equal(readout.data, one.data)
        np.testing.assert_array_equal(readout.trajectory, one.traj)


@given(st.lists(acquisitions(), max_size=3), st.data())
def test_a_cut_mrd_stream_is_never_taken_as_whole(sent, data):
    whole = Scan("<a/>", sent).stream()
    reader = StreamReader(io.BytesIO(whole[: data.draw(st.integers(0, len(whole) - 1))]))
    with pytest.raises(rtcorr.InputError, match="truncated"):
        _ = reader.header(), list(reader.batches())


@given(
    st.lists(st.integers(1, 5), min_size=2, max_size=3),
    st.sampled_from("Ff"),
    st.none() | st.text(),
    st.floats(0, 2e9),
)
def test_images_survive_the_wire(shape, dtype, problem, time_s):
    pixels = np.arange(np.prod(shape)).astype(dtype).reshape(shape).T
    image = rtcorr.Image(
        data=pixels,
        affine=np.arange(16.0).reshape(4, 4),
        repetition=7,
        slice=None,
        problem=problem,
        received_s=time_s,
    )
    header, *frames = wire.pack_image(image, 0)
    np.testing.assert_equal(asdict(wire.unpack_image(wire.unpack(header), frames)), asdict(image))


@pytest.mark.parametrize("parser", EXAMPLES, ids=lambda parser: parser.__name__)
@given(st.data())
def test_damaged_input_raises_nothing_but_input_errors(parser, data):
    damaged = bytearray(data.draw(st.sampled_from(EXAMPLES[parser])))
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(damaged)))
        damaged[at : at + data.draw(st.integers(0, 4))] = data.draw(st.binary(max_size=4))
    result = parser(bytes(damaged))
    assert result is None or result == parse_journal(EXAMPLES[parser][0])[: len(result)]


records = st.tuples(*[st.binary(max_size=20)] * 3)
groups = st.lists(st.lists(records, min_size=1, max_size=3), min_size=1, max_size=4)


@given(groups, st.data(), st.binary(max_size=60), records)
def test_a_torn_journal_keeps_its_whole_records_and_goes_on(tmp_path_factory, groups, data, junk, more):
    whole, written = journal_bytes(groups), [parts for group in groups for parts in group]
    cut = data.draw(st.integers(journal.START, len(whole)))
    torn = whole[:cut] + junk
    ends = itertools.accumulate(map(journal.record_bytes, written), initial=journal.START)
    kept = written[: sum(torn[:end] == whole[:end] for end in ends) - 1]
    assert parse_journal(torn) == kept
    (path := tmp_path_factory.mktemp("journal") / "file").write_bytes(torn)
    with journal.Journal(path, writable=True) as resumed:
        assert resumed.resume().records == len(kept)
        resumed.append(journal.Record(more, 0))
    assert parse_journal(path.read_bytes()) == [*kept, more]


def test_a_journal_that_grows_while_it_is_read_is_not_taken_for_damaged(tmp_path, monkeypatch):
    parts, fstat = (b"head", b"trajectory", b"samples"), os.fstat
    whole, first_end = journal_bytes([[parts]] * 3), journal.START + journal.record_bytes(parts)
    (path := tmp_path / "journal").write_bytes(whole[: first_end + 60])

    def then_grow(file):
        status = fstat(file)
        path.write_bytes(whole)
        return status

    with journal.Journal(path) as growing, monkeypatch.context() as patch:
        patch.setattr(os, "fstat", then_grow)
        assert growing.extent() == journal.Extent(first_end, 1, len(b"head"))
        assert growing.extent().records == 3


@given(groups, records, st.data())
def test_damage_before_a_sync_is_an_error_rather_than_a_shorter_run(groups, last, data):
    damaged = bytearray(journal_bytes([*groups, [last]]))
    damaged[data.draw(st.integers(0, len(damaged) - journal.record_bytes(last) - 1))] ^= 1 << data.draw(
        st.integers(0, 7)
    )
    assert parse_journal(damaged) is None


def test_version_1_of_the_journal_has_the_documented_bytes():
    import struct

    from xxhash import xxh3_64_intdigest as digest

    head = b"RTJR" + struct.pack("<3IQdQ", 1, 2, 3, 16, 1.5, digest(b"abcdef"))
    expected = b"RTCORRJ\n\1" + bytes(7) + head + struct.pack("<Q", digest(head)) + b"abcdef"
    assert journal_bytes([[(b"a", b"bc", b"def")]]) == expected
    assert parse_journal(expected.replace(b"\n\1", b"\n\2")) is None


@given(st.sets(st.integers(4, 47), max_size=4), st.lists(st.booleans(), min_size=48, max_size=48))
def test_frames_do_not_depend_on_when_the_feed_pauses(lost, pauses):
    scan = Scan.of(replace(SPIRAL, repetitions=4))
    readouts = [readout for index, readout in enumerate(readouts_of(scan)) if index not in lost]
    results = []
    for pausing in (pauses, [False] * 48):
        assembler, frames = Assembler(parse_header(scan.xml)), []
        for readout, pause in zip(readouts, pausing, strict=False):
            frames += assembler.add([readout], 0) + (assembler.settle(1) if pause else [])
        results.append(
            [(frame.key, len(frame.readouts), frame.problem) for frame in frames + assembler.finish()]
        )
    assert results[0] == results[1]
    assert all((count == 4) == (problem is None) for _, count, problem in results[0])
    assert sum(count for _, count, _ in results[0]) == len(readouts)


@pytest.mark.parametrize("stamped", [True, False])
def test_replay_keeps_the_scanners_pace(stamped):
    scan = Scan.of(SPIRAL).map(
        lambda a: changed(a, acquisition_time_stamp=stamped * (a.acquisition_time_stamp + 9999))
    )
    times_s, groups = zip(*paced([readouts_of(scan)], parse_header(scan.xml)), strict=True)
    np.testing.assert_allclose(times_s, np.arange(9) * 2 / 3, atol=2.5e-3)
    assert list(map(len, groups)) == [4] * 9
