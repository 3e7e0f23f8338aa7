"""Reading an MRD file of EPI lines, beside a loop over ``ismrmrd.Dataset.read_acquisition``."""

import measure  # isort: skip

import tempfile
from contextlib import closing
from pathlib import Path

import ismrmrd

from rtcorr.formats.mrd_hdf5 import write_hdf5
from rtcorr.formats.raw import open_raw
from rtcorr.simulate.scanner import Scanner

with tempfile.TemporaryDirectory() as folder:
    path, scanner = Path(folder) / "raw.h5", Scanner("epi", slices=1, repetitions=30, coils=32)
    write_hdf5(path, scanner.xml, scanner.blocks())

    def ours():
        return sum(map(len, open_raw(path).blocks()))

    def theirs():
        with closing(ismrmrd.Dataset(path, mode="r")) as dataset:
            for index in range(dataset.number_of_acquisitions()):
                dataset.read_acquisition(index)

    count, times = ours(), measure.race({"rtcorr": ours, "ismrmrd": theirs}, rounds=3)
for name, seconds in times.items():
    print(
        f"{name:<8}{1e6 * seconds / count:7.0f} µs per readout of 32 × 128  {seconds / times['rtcorr']:5.1f}×"
    )
