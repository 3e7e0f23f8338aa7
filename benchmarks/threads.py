"""Two threads on one 256² frame at 64 levels, beside two independent FFT loops."""

import measure  # isort: skip

from concurrent.futures import ThreadPoolExecutor

import numpy as np

import protocols
from rtcorr.fourier import fftw
from rtcorr.simulate import trajectories

frame = protocols.Frame(
    "", trajectories.spiral_out(256, 32, 2048), 0.005 + np.arange(2048) * 5e-6, 256, 1, 220
)
data = np.random.default_rng(0).standard_normal((1, 32, 4096), np.float32).view(np.complex64)
one, two = (frame.plan(levels=64, threads=threads) for threads in (1, 2))
ffts = [fftw.transform(fftw.buffer(256, 256), fftw.buffer(256, 256), (0, 1), inverse=True) for _ in range(2)]
for fft in ffts:
    fft.input_array[:] = 0


def loop(fft):
    for _ in range(64):
        fft.execute()


with ThreadPoolExecutor(2) as pool:
    contenders = {"one": lambda: one(data), "two": lambda: two(data)}
    contenders |= {"serial": lambda: list(map(loop, ffts)), "parallel": lambda: list(pool.map(loop, ffts))}
    times = measure.race(contenders, rounds=40, burst_s=0.1)
ours, floor = times["one"] / times["two"], times["serial"] / times["parallel"]
print(f"{one}: {1e3 * times['one']:.1f} ms on one thread, {1e3 * times['two']:.1f} ms on two")
print(f"speed-up {ours:.2f}, against {floor:.2f} for independent FFT loops: {ours / floor:.0%}")
