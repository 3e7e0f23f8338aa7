import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import shutil
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from service import Service
from warm_service import WarmService, compile_kernels

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    """Fill the kernel cache once, before each of xdist's workers would."""
    if config.getoption("numprocesses", None) and not hasattr(config, "workerinput"):
        compile_kernels()


@pytest.fixture(scope="session")
def measured():
    """The folder of measured data."""
    folder = Path(os.environ.get("RTCORR_DATA") or Path(__file__).parents[2] / "shared" / "data")
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            f"no measured data in {folder}; set RTCORR_DATA"
        )
    return folder


@pytest.fixture(scope="session")
def program():
    """Finds a system program. In CI a missing one fails the test, rather than skipping it."""

    def find(name):
        if not (path := shutil.which(name)):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
        return path

    return find


@pytest.fixture
def serve(tmp_path):
    """Starts services as real processes on loopback, and ends them after the test.

    With `fresh`, or any keyword of `Service`, each start is a new interpreter. Otherwise it is a warm fork.
    """
    services = []

    def start(*options, fresh=False, **keywords):
        kind = Service if fresh or keywords else WarmService
        services.append(kind(tmp_path / f"service-{len(services)}", *options, **keywords))
        return services[-1].start()

    yield start
    for service in services:
        service.close()
    for service in services:
        assert [entry for entry in service.log() if "traceback" in entry] == []
