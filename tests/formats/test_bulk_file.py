import errno
import fcntl
import os
import resource
import signal

import numpy as np
import pytest

from rtcorr.formats.bulk_file import BulkFile

# Round the size of a block, and round that from which the cache is passed by.
SIZES = [1, 300_001, 4095, 262_144, 262_143, 4097, 1_319_596, 0, 48, 65 * 4096]


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "bulk").touch()
    return path


def refuse_direct(monkeypatch, call):
    """Have a system call fail on descriptors for direct I/O, as on a file system with larger blocks."""
    real = getattr(os, call)

    def refusing(first, *others):
        if (others[0] if call == "open" else fcntl.fcntl(first, fcntl.F_GETFL)) & os.O_DIRECT:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        return real(first, *others)

    monkeypatch.setattr(os, call, refusing)


@pytest.mark.parametrize("refused", [None, "open", "pwrite", "preadv"])
@pytest.mark.parametrize("start", [0, 16, 4095])
def test_pieces_of_any_size_lie_one_after_another_and_are_read_back(path, monkeypatch, start, refused):
    if refused:
        refuse_direct(monkeypatch, refused)
    file, whole, random = BulkFile(path, writable=True), bytes(start), np.random.default_rng(0)
    for size in SIZES:
        data = random.bytes(size)
        file.write([data[:7], b"", memoryview(data)[7:]], len(whole))
        assert file.read(size, len(whole)) == data
        whole += data
    assert file.read(10**6, len(whole) - 300_000) == whole[-300_000:]
    assert file.read(len(whole), 0).readonly
    file.close()
    assert path.read_bytes() == whole


@pytest.mark.parametrize("room", [100, 8192, 500_001, 999_999])
def test_a_write_that_does_not_fit_names_its_true_cause(path, room):
    file, limits = BulkFile(path, writable=True), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match="File too large"):
            file.write([bytes(10**6)], 16)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
        file.close()
