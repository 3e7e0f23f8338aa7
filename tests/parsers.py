"""What must hold of each parser for any bytes: a result or an InputError. Shared with the fuzzer."""

import contextlib
import io
import tempfile
from pathlib import Path

from rtcorr import InputError
from rtcorr.formats import journal
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.mrd_stream import StreamReader
from rtcorr.scan.assembly import Assembler
from rtcorr.scan.readout import Batch
from rtcorr.stream import wire

SEPARATOR = b"|--|"


def parse_wire(data):
    first, *frames = data.split(SEPARATOR)
    with contextlib.suppress(InputError):
        header = wire.unpack(first)
        if header["type"] == "image":
            wire.unpack_image(header, frames)
        elif header["type"] == "run":
            wire.unpack_run(header, 0)
        elif len(frames) == 3:
            wire.field(header, "sequence", int)
            Batch(*frames).unpack()


def parse_mrd(data):
    with contextlib.suppress(InputError):
        reader = StreamReader(io.BytesIO(data))
        if (xml := reader.header()) is not None:
            assembler = Assembler(parse_header(xml))
            for batch in reader.batches():
                assembler.add(batch.unpack(), 0)
            assembler.finish()


def parse_journal(data):
    """Return the records' parts, or None if the file is refused."""
    with tempfile.NamedTemporaryFile() as file, contextlib.suppress(InputError):
        file.write(data)
        file.flush()
        with journal.Journal(Path(file.name)) as opened:
            return [tuple(map(bytes, record.parts)) for record in opened.records(opened.extent().end)]
    return None


def journal_bytes(groups):
    """Return a journal with a sync after each group of records."""
    with tempfile.NamedTemporaryFile() as file:
        file.write(journal.PREAMBLE)
        file.flush()
        with journal.Journal(Path(file.name), writable=True) as opened:
            for group in groups:
                for parts in group:
                    opened.append(journal.Record(parts, 1.5))
                opened.sync()
        return Path(file.name).read_bytes()


def examples():
    """Valid inputs, by parser."""
    import numpy as np

    from rtcorr import Image, Run
    from rtcorr.simulate.scanner import Scanner
    from scans import Scan

    scanner = Scanner("epi", (4, 4), slices=1, repetitions=1, coils=1)
    image = Image(data=np.ones((2, 3), np.float32), affine=np.eye(4), repetition=1, slice=0)
    messages = [
        [wire.pack("readouts", run="a", sequence=0), *Batch.pack(next(scanner.blocks())[:2]).parts],
        wire.pack_image(image, 3),
        wire.pack_run(Run(id="a"), 1, 2),
    ]
    return {
        parse_wire: [SEPARATOR.join(frames) for frames in messages],
        parse_mrd: [
            Scan.of(scanner).stream(),
            b"\1\0" + bytes(1024) + b"\2\4" + bytes(40) + b"\6\4\5\0\0\0\1\0" + bytes(8),
        ],
        parse_journal: [journal_bytes([[(b"a", b"bc", b"def")], [(b"", b"", b"g"), (b"hi", b"", b"")]])],
    }
