"""An HDF5 file that holds a scan's noise measurement as a further group."""

import h5py
import pytest

from rtcorr.formats.mrd_hdf5 import write_hdf5
from rtcorr.formats.raw import open_raw
from rtcorr.simulate.siemens import SiemensScanner


@pytest.mark.parametrize("storage", [{"chunks": (4,)}, {"compression": "gzip"}, {}])
def test_each_span_holds_the_readout_that_was_listed_with_it(tmp_path, storage):
    scanner = SiemensScanner("epi", (16, 16), slices=2, repetitions=2, coils=2, noise_scan=True)
    write_hdf5(path := tmp_path / "raw.h5", scanner.xml, scanner.blocks())
    write_hdf5(path, *scanner.noise_measurement(), group="noise")
    with h5py.File(path, "r+") as file:
        rows = file["dataset"].pop("data")[()]
        file["dataset"].create_dataset("data", data=rows, **storage)

    scan = open_raw(path)
    spans, heads = zip(*scan.heads(), strict=True)

    assert scan.noise
    assert len(heads) == len(rows)
    assert [r.head for block in scan.blocks(spans) for r in block] == list(heads)
