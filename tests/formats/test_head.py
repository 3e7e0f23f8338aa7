from ismrmrd.hdf5 import acquisition_header_dtype

from rtcorr.scan.head import HEAD


def test_the_header_is_laid_out_as_the_reference_library_has_it():
    assert HEAD.descr == acquisition_header_dtype.descr
