"""The signal model and its conjugate-phase sum, written plainly and apart from the product."""

import numpy as np


def grid(matrix, fine=1):
    """Positions in FOVs, on a grid `fine` times finer than the image."""
    return np.meshgrid(*((np.arange(fine * n) - fine * n // 2) / (fine * n) for n in matrix), indexing="ij")


def phantom(x, y):
    """An ellipse with three spots, which no mirror or half turn maps to itself."""
    body = ((x - 0.02) / 0.33) ** 2 + ((y + 0.01) / 0.38) ** 2 < 1
    spots = [(0.15, 0.1, 0.07, 0.4), (-0.12, 0.18, 0.05, -0.35), (0.03, -0.2, 0.09, 0.25)]
    return body * (0.6 + sum(value * (np.hypot(x - a, y - b) < radius) for a, b, radius, value in spots))


def field(x, y, peak_hz):
    return peak_hz * (np.exp(-((x - 0.1) ** 2 + (y + 0.17) ** 2) / 0.05) - 0.5 * x + 0.3 * y - 0.3)


def coil_maps(x, y, coils):
    angles = 2 * np.pi * np.arange(coils)[:, None, None] / coils + 0.4
    dx, dy = x - 0.8 * np.cos(angles), y - 0.8 * np.sin(angles)
    return np.exp(1j * (np.arctan2(dy, dx) + 3 * angles)) / (0.2 + dx**2 + dy**2)


def _phases(k, times_s, x, y, field_hz):
    rates = np.column_stack([k.reshape(-1, 2), np.broadcast_to(times_s, k.shape[:2]).ravel()])
    points = np.stack([x.ravel(), y.ravel(), field_hz.ravel()])
    for start in range(0, len(rates), 256):
        angle = (2 * np.pi * rates[start : start + 256] @ points).astype(np.float32)
        yield slice(start, start + 256), np.cos(angle) + 1j * np.sin(angle)


def acquire(k, times_s, x, y, field_hz, values):
    """Σ values · exp(−2πi (k·r + Δf t)) for values[coil, ...], as [coil, shot, sample]."""
    used = np.any(values != 0, axis=0)
    phases = _phases(k, times_s, x[used], y[used], field_hz[used])
    data = np.concatenate([values[:, used].astype(np.complex64) @ waves.conj().T for _, waves in phases], 1)
    return data.reshape(len(values), *k.shape[:2])


def conjugate_phase(data, k, times_s, density, field_hz):
    """Σ w s · exp(+2πi (k·r + Δf t)) / pixels, as [coil, x, y]."""
    weighted = (data * density).reshape(len(data), -1).astype(np.complex64)
    total = sum(
        weighted[:, part] @ waves for part, waves in _phases(k, times_s, *grid(field_hz.shape), field_hz)
    )
    return total.reshape(len(data), *field_hz.shape) / field_hz.size


def spiral(pixels, shots, samples):
    """An Archimedean spiral out, and each sample's area by hand."""
    time = (np.arange(samples) + 0.5) / samples
    radius = pixels / 2 * time / np.sqrt(0.15 + 0.85 * time)
    k = radius * np.exp(2j * np.pi * (radius + np.arange(shots)[:, None]) / shots)
    density = np.broadcast_to(2 * np.pi * radius * np.gradient(radius) / shots, k.shape)
    return np.stack([k.real, k.imag], -1), density


def error(image, reference, mask):
    a, b = (np.abs(values)[mask].astype(float).ravel() for values in (image, reference))
    return np.linalg.norm(a * (a @ b) / (a @ a) - b) / np.linalg.norm(b)


def edge_r(image, reference, region=...):
    from scipy.ndimage import gaussian_filter

    a, b = ((gaussian_filter(v, 0.7) - gaussian_filter(v, 5))[region].ravel() for v in (image, reference))
    return np.corrcoef(a, b)[0, 1]
