"""Each shot's own B0-corrected coil images, for segmented EPI and interleaved spirals, by direct sums."""

import measure  # isort: skip

import sys
import time
from pathlib import Path

import numpy as np

from line_phase_cases import draw
from rtcorr.recon.line_phase import shot_phases

sys.path.append(str(Path(measure.__file__).parents[1] / "tests"))
import physics

PIXELS = 64
PROTOCOLS = [("EPI", shots) for shots in (2, 4, 8)] + [("spiral", shots) for shots in (2, 4, 8, 16, 32)]


def scan(kind, sequence, shots, coils):
    """Return images [shot, coil, x, y] in a field of about 80 Hz, and the object's mask."""
    if sequence == "spiral":
        k, density = physics.spiral(PIXELS, shots, 6400 // shots)
    else:
        axis = np.arange(PIXELS) - PIXELS // 2
        k = np.stack([np.stack(np.meshgrid(axis, axis[s::shots]), -1).reshape(-1, 2) for s in range(shots)])
        density = np.ones(k.shape[:2])
    times_s = 0.003 + np.linspace(0, 0.032 / shots, k.shape[1])
    x, y = physics.grid((PIXELS, PIXELS), 2)
    density_2x = draw(kind, (x - 0.03) / 0.75, (y + 0.04) / 0.75)
    values = density_2x / density_2x.max() * physics.coil_maps(x, y, coils) / 4
    data = physics.acquire(k, times_s, x, y, physics.field(x, y, 80), values)
    field = physics.field(*physics.grid((PIXELS, PIXELS)), 80)
    parts = (np.s_[s : s + 1] for s in range(shots))
    images = np.stack([physics.conjugate_phase(data[:, s], k[s], times_s, density[s], field) for s in parts])
    return images, density_2x[::2, ::2] > 0.1 * density_2x.max()


def combine(images, phases_rad):
    return np.linalg.norm(np.tensordot(np.exp(-1j * phases_rad), images, 1), axis=0)


def main():
    print("Shots at 64², 1% noise, no shift allowed: cases within 3% at 5°, 30°, 70°, 120°")
    rng = np.random.default_rng(4)
    for sequence, shots in PROTOCOLS:
        good, flagged, changed, residuals, seconds = {5: [], 30: [], 70: [], 120: []}, 0, 0, [], []
        for kind, coils in (("head", 1), ("brain", 4)):
            exact, inside = scan(kind, sequence, shots, coils)
            noise = 0.01 * np.abs(exact.sum(0)).max() / np.sqrt(2 * shots)
            for _ in range(10):
                clean = exact + noise * (rng.normal(size=(*exact.shape, 2)) @ [1, 1j])
                result = shot_phases(clean)
                changed += bool(result.phases_rad.any() or result.problem)
                for scatter_deg, outcomes in good.items():
                    phases = rng.normal(0, np.radians(scatter_deg), shots)
                    images = clean * np.exp(1j * phases)[:, None, None, None]
                    start = time.process_time()
                    result = shot_phases(images)
                    seconds.append(time.process_time() - start)
                    error = physics.error(combine(images, result.phases_rad), combine(images, phases), inside)
                    left = np.exp(1j * (phases - result.phases_rad))
                    residuals.append(np.angle(left / left.sum(), deg=True).std())
                    outcomes.append(error <= 0.03)
                    flagged += bool(result.problem)
        print(
            f"  {sequence:<7}{shots:>2} shots",
            *(f"{np.mean(outcomes):5.0%}" for outcomes in good.values()),
            f" median residual {np.median(residuals):.2f}°, {flagged} of 80 flagged,",
            f"{changed} of 20 clean changed, {1e3 * np.median(seconds):.0f} ms",
            flush=True,
        )


if __name__ == "__main__":
    main()
