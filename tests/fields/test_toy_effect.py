"""A field effect that rtcorr has never heard of, through every basis, both solvers and every way in.

Effects are registered before the settings are first imported, so the matrix runs in a process of its own.
"""

import json
import multiprocessing
import os
import re
import subprocess
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

import numpy as np

import physics
import rtcorr
from rtcorr.fields.effect import Effect
from rtcorr.fields.effects import EFFECTS

ROOT = Path(__file__).parents[2]
DECAY_S = 0.01


def shape_hz(x, y):
    return 600 * (x * y + 0.6 * x**2 - 0.2 * y)


def course_s(times_s):
    return DECAY_S * (1 - np.exp(-(times_s - times_s.min()) / DECAY_S))


@dataclass
class Toy:
    """A field that dies away from the first sample on."""

    start_hz: np.ndarray

    def terms(self, sampling):
        return rtcorr.Terms.of_phase([self.start_hz], [course_s(sampling.since_excitation_s)])


class ToyEffect(Effect):
    FILES: ClassVar = {"toy_map": "toy.npy"}
    toy_map: Path | None = None

    @property
    def on(self):
        return self.toy_map is not None

    def fields(self, where):
        return [Toy(where.files["toy_map"])]


if __name__ == "__main__":
    EFFECTS.append(ToyEffect)

from rtcorr.simulate.scanner import Scanner  # noqa: E402
from scans import Scan, correct, difference, load, run, true_map  # noqa: E402
from service import Service, mrd_exchange  # noqa: E402

ONE_PASS = [{"method": name} for name in ("segmented", "svd", "chebyshev", "exact")]
BASES = ("segmented", "svd", "chebyshev", "taylor2", "taylor4", "exact")
CHOICES = [*ONE_PASS, *({"method": "iterative", "basis": name} for name in BASES)]


@dataclass(frozen=True)
class ToyScanner(Scanner):
    def _dynamics(self, points_m):
        x, y = ((points_m - self.centre_m) @ np.transpose(self.directions[:2]) / self.fov_m).T
        lines = self._times_s[self._lines].min()
        return [(shape_hz(x, y)[None], course_s(np.maximum(self._times_s, lines))[None])]


SHARED = {"matrix": (24, 24), "repetitions": 1, "field_scale": 0.15, "noise": 0.0005, "thickness_m": 0.02}
SCANNERS = {
    "spiral": ToyScanner(slices=2, coils=2, shots=2, readout_s=0.012, **SHARED),
    "multiband": ToyScanner("epi", slices=2, coils=12, helmet=True, multiband=2, caipi=2, **SHARED),
}


class Forked(multiprocessing.get_context("fork").Process):
    poll, wait = (lambda self: self.exitcode), (lambda self, *_: self.join())


class ForkedService(Service):
    """It inherits the toy, and the kernels that are loaded already."""

    def launch(self, arguments, log):
        from rtcorr.cli.main import main

        def serve():
            os.dup2(log.fileno(), 2)
            sys.argv[1:] = arguments
            main()

        (process := Forked(target=serve, daemon=True)).start()
        return process


def undisturbed(scanner):
    return Scan.of(Scanner(**{key: getattr(scanner, key) for key in Scanner.__dataclass_fields__}))


def expands_decay(choice):
    return "taylor" in choice.get("basis", "")


def flags(choice):
    given = [text for name, value in choice.items() for text in (f"--{name}", value)]
    return given + ["--through-plane", "gaussian"] * expands_decay(choice)


def through_the_commands(folder):
    """Return the errors against the same scan without the toy field, and the differences of live images."""
    from rtcorr.recon.warm_up import warm_up

    np.save(toy := folder / "toy.npy", shape_hz(*physics.grid((24, 24))))
    common = ["--fieldmap", true_map(SCANNERS["multiband"], folder), "--multiband", 2, "--threads", 1]
    warm_up()
    services = [
        ForkedService(folder / f"service-{n}", *common, "--toy-map", toy, *flags(choice)).start()
        for n, choice in enumerate(CHOICES)
    ]
    found = {}
    for name, scanner in SCANNERS.items():
        scan, mask = Scan.of(scanner), scanner.mask()
        raw = scan.write(folder / f"{name}.h5")
        clean = undisturbed(scanner).write(folder / f"{name}-clean.h5")
        for choice, service in zip(CHOICES, services, strict=True):
            wanted, ignored, offline = (
                correct(path, *common, *flags(choice), *more)[..., 0]
                for path, more in ((clean, ()), (raw, ()), (raw, ("--toy-map", toy)))
            )
            images = sorted(mrd_exchange(service.mrd, scan.stream())[1], key=lambda image: image.slice)
            live = np.abs(np.stack([image.data[0, 0].T for image in images], -1))
            errors = [physics.error(image, wanted, mask) for image in (ignored, offline)]
            found[f"{name} {choice}"] = [*errors, float(difference(live, offline))]
    toy.unlink()  # The recording has its own copy.
    services[1].stop()
    run("correct", services[1].runs[-1], "-o", folder / "replayed.nii", "--threads", 1)
    found["replayed"] = physics.error(load(folder / "replayed.nii")[..., 0], wanted, mask)
    return found


def python(*arguments):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_it_is_corrected_offline_live_and_with_multiband(tmp_path):
    found = json.loads(python(__file__, tmp_path))
    assert found.pop("replayed") < 0.03
    assert len(found) == 2 * len(CHOICES)
    for case, (ignored, corrected, live) in found.items():
        assert corrected < ignored / 2, case
        assert live < 1e-4, case


def test_it_is_corrected_in_the_library():
    (k, density), times_s = physics.spiral(32, 2, 1200), 0.002 + np.arange(1200) * 1e-5
    fine, coarse = physics.grid((32, 32), 2), physics.grid((32, 32))
    values, mask = physics.phantom(*fine)[None] / 4, physics.phantom(*coarse) > 0
    clean = physics.acquire(k, times_s, *fine, 0 * fine[0], values)
    data = physics.acquire(k, course_s(times_s), *fine, shape_hz(*fine), values)
    for choice in CHOICES:
        decay = [rtcorr.ThroughPlane(np.full((32, 32), 500.0), thickness_m=0.003)] * expands_decay(choice)
        wanted, ignored, corrected = (
            rtcorr.plan(k, times_s, matrix=(32, 32), density=density, mask=mask, fields=fields, **choice)(one)
            for one, fields in ((clean, decay), (data, decay), (data, [*decay, Toy(shape_hz(*coarse))]))
        )
        assert physics.error(corrected, wanted, mask) < physics.error(ignored, wanted, mask) / 2, choice


def test_the_phases_of_two_fields_add():
    (k, density), times_s, (x, y) = physics.spiral(16, 2, 300), np.arange(300) * 2e-5, physics.grid((16, 16))
    data = np.random.default_rng(0).standard_normal((1, 2, 300))
    fields, options = [Toy(200 * x * y), Toy(90 * y**2)], {"matrix": (16, 16), "density": density}
    wanted = physics.conjugate_phase(data, k, course_s(times_s), density, 200 * x * y + 90 * y**2)[0]
    assert difference(rtcorr.plan(k, times_s, fields=fields, method="exact", **options)(data), wanted) < 1e-4


def test_the_manuals_example_corrects_its_field(tmp_path):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/architecture.md").read_text(), re.DOTALL)

    @dataclass(frozen=True)
    class Eddy(Scanner):
        def _dynamics(self, points_m):
            return [
                (10000 * points_m[:, :1].T * points_m[:, 1], 0.03 * (1 - np.exp(-self._times_s[None] / 0.03)))
            ]

    scanner = Eddy(
        slices=1, coils=2, shots=2, readout_s=0.02, echo_times_s=(0.002,), centre_m=(0.02, -0.03, 0), **SHARED
    )
    raw = Scan.of(scanner := replace(scanner, field_scale=0, matrix=(48, 48))).write(tmp_path / "raw.h5")
    register = "from rtcorr.fields.effects import EFFECTS; EFFECTS.append(EddyEffect)"
    code = f"{example}\n{register}\nfrom rtcorr.cli.main import main; main()"
    solver = ("--method", "iterative")
    python("-c", code, "correct", raw, "-o", tmp_path / "out.nii", "--eddy-hz-per-m2", "10000", *solver)
    wanted = correct((undisturbed(scanner), tmp_path), *solver)[..., 0]
    ignored, corrected = (
        physics.error(image[..., 0], wanted, scanner.mask())
        for image in (correct(raw, *solver), load(tmp_path / "out.nii"))
    )
    assert corrected < ignored / 2


if __name__ == "__main__":
    print(json.dumps(through_the_commands(Path(sys.argv[1]))))
