"""Kadah's figures 8 to 10: the map's error and the image's error against the number of levels."""

import measure  # isort: skip


import numpy as np
from matplotlib.figure import Figure

import protocols
from rtcorr.analysis.quality import image_error
from rtcorr.recon.plans import applied_field_of

LEVELS = (4, 8, 16, 32, 64, 128)

frame = protocols.kadah(protocols.BrainFrame)
cases = {"simulated head, Kadah's protocol": (frame.plan, frame.kspace)}
if measure.DATA.is_dir():
    cases = {"measured phantom": protocols.measured_phantom()} | cases
figure = Figure((4.5 * (len(cases) + 1), 4), layout="constrained")
*map_axes, image_axes = figure.subplots(1, len(cases) + 1)
for (name, (make, data)), axes, colour in zip(cases.items(), map_axes, ("C0", "C1"), strict=False):
    exact = make(method="exact", threads=2)
    problem, reference = exact._problem, exact(data)
    field_hz = problem.fieldmap_hz[problem.mask]
    print(f"{name}, {np.ptp(field_hz):.0f} Hz of range; levels {LEVELS}")
    for spacing, style in (("uniform", "o--"), ("fitted", "s-")):
        plans = [make(levels=levels, level_spacing=spacing) for levels in LEVELS]
        rendered = np.array([applied_field_of(plan).rendered_hz[problem.mask] for plan in plans])
        missed = 100 * np.abs(rendered - field_hz) / np.ptp(field_hz)
        errors = [100 * image_error(plan(data), reference, problem.mask) for plan in plans]
        axes.errorbar(LEVELS, missed.mean(1), missed.std(1), fmt=style, capsize=3, label=spacing)
        image_axes.loglog(LEVELS, errors, style, color=colour, label=f"{name.split(',')[0]}, {spacing}")
        print(f"  {spacing:<8} image error %:", *(f"{error:.2f}" for error in errors))
    errors = [
        100 * image_error(make(method="svd", levels=terms)(data), reference, problem.mask)
        for terms in (4, 6, 8)
    ]
    image_axes.loglog((4, 6, 8), errors, "^:", color=colour, label=f"{name.split(',')[0]}, SVD")
    print("  SVD, 4, 6 and 8 terms:", *(f"{error:.2f}" for error in errors))
    axes.set(xscale="log", title=f"Map: {name}", ylabel="error, % of range (mean ± SD)")
image_axes.set(title="Image, against the direct sum", ylabel="RMS error, %")
for axes in figure.axes:
    axes.set_xticks(LEVELS, map(str, LEVELS))
    axes.set_xticks([], minor=True)
    axes.set_xlabel("levels")
    axes.legend(fontsize=8)
measure.RESULTS.mkdir(exist_ok=True)
figure.savefig(measure.RESULTS / "levels.png", dpi=100)
print("Drew benchmarks/results/levels.png")
