"""Installed outside the checkout, rtcorr runs its main job."""

import re
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def call(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.timeout(600)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demo_runs_from_an_installation(tmp_path, source):
    if source == "wheel":
        call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT, cwd=tmp_path)
        (target,) = tmp_path.glob("*-py3-none-any.whl")
    else:
        copy = shutil.copytree(
            ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns(".*", "__pycache__", "rtcorr-*")
        )
        identity = ("-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false")
        for step in (("init",), ("add", "."), (*identity, "commit", "-m", "copy")):
            call("git", *step, cwd=copy)
        target = f"git+{copy.as_uri()}"
    # The dependencies are borrowed from this environment. A plain path there does not bring the checkout.
    call(sys.executable, "-m", "venv", "--without-pip", tmp_path / "env", cwd=tmp_path)
    python = tmp_path / "env" / "bin" / "python"
    call(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", target, cwd=tmp_path)
    packages = next((tmp_path / "env").glob("lib/*/site-packages"))
    (packages / "borrowed.pth").write_text(site.getsitepackages()[0])
    if source == "git":
        # Compiling takes 30 s, and the wheel does it. Numba takes a kernel only if its source is the same.
        for kernel in ROOT.glob("rtcorr/**/__pycache__/*.nb[ic]"):
            (folder := packages / kernel.parent.relative_to(ROOT)).mkdir(exist_ok=True)
            shutil.copy(kernel, folder)
    where = call(
        python, "-c", "import rtcorr, rtcorr_live; print(rtcorr.__file__, rtcorr_live.__file__)", cwd=tmp_path
    )
    assert all(Path(path).is_relative_to(tmp_path / "env") for path in where.split())
    said = call(python.with_name("rtcorr"), "demo", "--headless", "--volumes", 2, cwd=tmp_path)
    assert len(re.findall(r"Volume \d: svd", said)) == 2
    assert (tmp_path / "rtcorr-demo" / "before-after.png").exists()
