"""Timing. Import it first: it holds the numerical libraries to one thread each."""

import os

for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[name] = "1"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.

import statistics
import time
from pathlib import Path

RESULTS = Path(__file__).parent / "results"
DATA = Path(os.environ.get("RTCORR_DATA") or Path(__file__).parents[2] / "shared" / "data")


def draw(name, panels, columns=None, **style):
    """Save images [x, y] by their titles, with read running right and phase down."""
    from matplotlib.figure import Figure

    columns = columns or len(panels)
    rows = -(-len(panels) // columns)
    figure = Figure((3.6 * columns + 0.8, 3.9 * rows), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(rows, columns).flat, panels.items(), strict=True):
        drawn = axes.imshow(image.T, **style)
        axes.set(title=title, xticks=[], yticks=[])
    figure.colorbar(drawn, ax=figure.axes, shrink=0.7)
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", dpi=100)
    print(f"Drew benchmarks/results/{name}.png")


def race(contenders, rounds=15, burst_s=0.05):
    """Return each function's median seconds per call. They take turns, so that noise hits all alike."""
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, function in contenders.items():
            function()
            start, calls = time.perf_counter(), 0
            while (elapsed := time.perf_counter() - start) < burst_s:
                function()
                calls += 1
            times[name].append(elapsed / calls)
    return {name: statistics.median(values) for name, values in times.items()}
