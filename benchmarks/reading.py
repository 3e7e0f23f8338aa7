"""Reading EPI lines: MRD beside ``ismrmrd.Dataset.read_acquisition``, and a Siemens .dat beside twixtools."""

import measure  # isort: skip

import tempfile
import tracemalloc
from contextlib import closing
from functools import partial
from pathlib import Path

import ismrmrd
import twixtools

from rtcorr.formats.mrd_hdf5 import write_hdf5
from rtcorr.formats.raw import open_raw
from rtcorr.simulate.scanner import Scanner


def ours(path):
    return sum(map(len, open_raw(path).blocks()))


def with_ismrmrd(path):
    with closing(ismrmrd.Dataset(path, mode="r")) as dataset:
        for index in range(dataset.number_of_acquisitions()):
            dataset.read_acquisition(index)


def read_twix(path):
    return twixtools.read_twix(str(path), parse_pmu=False, parse_geometry=False, verbose=False)[-1]


def with_twixtools(path):
    records = [record for record in read_twix(path)["mdb"] if not record.is_flag_set("SYNCDATA")]
    with path.open("rb") as file:
        for record in records:
            record.fid = file  # It would otherwise open the file for each readout.
            _ = record.data


def write_dat(path, frames, coils):
    """Write the measured EPI's one frame many times over, with its two coils repeated."""
    scan = read_twix(measure.DATA / "siemens-product" / "epi.dat")
    lines = [record.convert_to_local() for record in scan["mdb"]]
    for line in lines:
        line.data = line.data.repeat(coils // 2, axis=0)
    end = twixtools.mdb.Mdb_local()
    end.add_flag("ACQEND")
    twixtools.write_twix(scan | {"mdb": [*lines * frames, end]}, str(path))


def peak_mib(read):
    tracemalloc.start()
    read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def compare(path, peer, read):
    readers, count = {"rtcorr": partial(ours, path), peer: partial(read, path)}, ours(path)
    coils, samples = next(open_raw(path).blocks())[0].data.shape
    print(f"{path.name}: {count} readouts of {coils} × {samples}, {path.stat().st_size / 2**20:.0f} MiB")
    times = measure.race(readers, rounds=3)
    for name, seconds in times.items():
        memory = f"{peak_mib(readers[name]):6.1f} MiB" if path.suffix == ".dat" else ""
        print(f"  {name:<10}{1e6 * seconds / count:7.0f} µs each {seconds / times['rtcorr']:5.1f}× {memory}")


with tempfile.TemporaryDirectory() as folder:
    scanner = Scanner("epi", slices=1, repetitions=30, coils=32)
    write_hdf5(path := Path(folder) / "raw.h5", scanner.xml, scanner.blocks())
    compare(path, "ismrmrd", with_ismrmrd)
    for frames in (6, 60):
        write_dat(path := Path(folder) / f"{frames}-frames.dat", frames, coils=32)
        compare(path, "twixtools", with_twixtools)
