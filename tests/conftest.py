import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# A command under a limit on file sizes would write truncated bytecode. `pytest_configure` writes it instead.
os.environ["PYTHONDONTWRITEBYTECODE"] = "1"

import compileall
import shutil
import signal
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from service import Service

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
    """Spare each command under test the compiling of the whole package."""
    if not hasattr(config, "workerinput"):
        for package in ("rtcorr", "services"):
            compileall.compile_dir(Path(__file__).parents[1] / package, quiet=2)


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
    """Starts services as real processes on loopback, and ends them after the test."""
    services = []

    def start(*options, **keywords):
        services.append(Service(tmp_path / f"service-{len(services)}", *options, **keywords))
        return services[-1].start()

    yield start
    for service in services:
        service.close()
    for service in services:
        assert [entry for entry in service.log() if "traceback" in entry] == []
