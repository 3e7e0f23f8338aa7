"""Line-phase correction: Broche et al.'s Monte Carlo study, texture bias, speed beside SQP, and scaling.

Run with no argument for everything, or name parts: study, limits, bias, measured, sqp, scaling, shots.
"""

import measure  # isort: skip

import sys
import time

import numpy as np
from matplotlib.figure import Figure
from scipy import fft, optimize

import line_phase_shots
from line_phase_cases import KINDS, Case, make, to_image
from rtcorr.recon.line_phase import remove_line_phase

MISSES = []


def check(label, met):
    print(f"  {'met   ' if met else 'MISSED'} {label}", flush=True)
    if not met:
        MISSES.append(label)


def timed(function, *arguments, **keywords):
    start = time.process_time()
    return function(*arguments, **keywords), time.process_time() - start


def simulate(seed, count, scatters_deg, guesses=(False, True)):
    """Return a table of random cases, corrected without and with a guess of the background."""
    rng, tables = np.random.default_rng(seed), {guess: [] for guess in guesses}
    for number in range(count):
        kind = KINDS[number % len(KINDS)]
        drawn = {
            "scatter_deg": rng.uniform(*scatters_deg),
            "noise": rng.uniform(0.0005, 0.02),
            "width": rng.uniform(0.2, 1),
        }
        case = make(rng, kind, **drawn)
        facts = {**drawn, "kind": kind, "empty": 1 - case.inside.mean()}
        facts["before"] = case.judge(np.zeros_like(case.phases_rad)).error
        for guess, rows in tables.items():
            result, seconds = timed(remove_line_phase, case.kspace, background=case.guess if guess else None)
            state = {"flagged": bool(result.problem), "changed": result.phases_rad.any(), "seconds": seconds}
            rows.append(facts | state | case.judge(result.phases_rad)._asdict())
    return {
        guess: np.rec.fromrecords([tuple(row.values()) for row in rows], names=list(rows[0]))
        for guess, rows in tables.items()
    }


def title(guess):
    return f"{'with' if guess else 'without'} a background guess"


def plot(tables, column, label, name):
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for panel, (guess, table) in zip(panels, tables.items(), strict=True):
        dots = panel.scatter(table.scatter_deg, table[column], 9, 100 * table.width, vmin=20, vmax=100)
        panel.set(title=title(guess).capitalize(), xlabel="Injected phase scatter (° RMS)")
        if column == "rms_deg":
            panel.axhline(2, color="red", linewidth=1, label="The paper's floor")
            panel.legend()
    panels[0].set_ylabel(label)
    figure.colorbar(dots, ax=panels, label="Object's width (% of the image)")
    measure.RESULTS.mkdir(exist_ok=True)
    figure.savefig(measure.RESULTS / name, dpi=110)


def study():
    tables = simulate(1, 1000, (0, 120))
    plot(tables, "rms_deg", "Residual on lines above the noise (° RMS)", "line-phase-figure-3.png")
    plot(tables, "background", "Background's RMS, over that without phase errors", "line-phase-figure-4.png")
    for guess, table in tables.items():
        print(f"1,000 cases at 128², {title(guess)}: median {1e3 * np.median(table.seconds):.0f} ms")
        worse = table.error > table.before + 0.005
        print(f"  {table.flagged.sum()} flagged; {worse.sum()} worse by over 0.5 points;", end=" ")
        print(f"largest unflagged error {table.error[~table.flagged].max():.1%}")
        table = table[table.empty >= 0.25]
        for kind in KINDS:
            part = table[table.kind == kind]
            print(
                f"  {kind:<14} within 3%: {np.mean(part.error <= 0.03):.1%}; medians: error",
                f"{np.median(part.error):.2%}, residual {np.median(part.median_deg):.2f}°,",
                f"RMS residual {np.median(part.rms_deg):.2f}°",
            )
        share = np.mean(table.error[table.scatter_deg <= 70] <= 0.03)
        check(f"up to 70°, 95% within 3%: {share:.1%}", share >= 0.95)
        median, rms = np.median(table.median_deg), np.median(table.rms_deg)
        check(f"median residual under 2°: {median:.2f}° (as an RMS over lines, {rms:.2f}°)", median < 2)


def limits():
    for scatter_deg, least in ((70, 0.95), (120, 0.8)):
        for guess, table in simulate(scatter_deg, 200, (scatter_deg, scatter_deg)).items():
            share = np.mean(table.error[table.empty >= 0.25] <= 0.03)
            check(f"at {scatter_deg}°, {title(guess)}, {least:.0%} within 3%: {share:.1%}", share >= least)
    table = simulate(2, 200, (0, 0), (False,))[False]
    touched = np.count_nonzero(table.changed | table.flagged)
    check(f"clean scans changed or flagged: {touched} of 200", touched == 0)


def bias():
    print("Texture after correcting 45°, at 0.2% noise: total variation over the truth's")
    rng = np.random.default_rng(3)
    for kind in (*KINDS, "speckle"):
        cases = [make(rng, kind, scatter_deg=45, noise=0.002, width=rng.uniform(0.5, 0.9)) for _ in range(20)]
        outcomes = [case.judge(remove_line_phase(case.kspace).phases_rad) for case in cases]
        ratio, error = np.mean([(outcome.variation, outcome.error) for outcome in outcomes], 0)
        check(f"{kind}: within 1% of 1: {ratio:.4f}; mean error {error:.2%}", abs(ratio - 1) < 0.01)


def measured():
    print("Field-cycling k-space with its own noise and 45° added, axis 0 and 1 as phase: median errors")
    rng = np.random.default_rng(5)
    for field, kspace in enumerate(np.load(measure.DATA / "field-cycling/kspace.npy")):
        for clean in (kspace.T, kspace):
            image = np.abs(to_image(clean))
            inside = image > 0.5 * np.quantile(image, 0.75)
            errors = []
            for _ in range(10):
                case = Case(clean, rng.normal(0, np.pi / 4, 90), inside, ~inside, np.ones(90, bool))
                removed = (np.zeros(90), remove_line_phase(case.kspace).phases_rad)
                errors.append([case.judge(phases).error for phases in removed])
            before, after = np.median(errors, 0)
            noise = np.sqrt(np.mean(image[:8, :8] ** 2)) / image[inside].mean()
            print(f"  field {field}: {before:.1%} → {after:.1%}; noise {noise:.1%} of the object")


def paper_method(kspace):
    """The paper's two loops, with SciPy's SQP at its default settings, and numerical gradients."""
    lines = kspace.shape[1]
    moments = np.stack([np.ones(lines), np.linspace(-1, 1, lines)])
    constraint = {"type": "eq", "fun": lambda phases: moments @ phases, "jac": lambda _: moments}
    data, phases = kspace.astype(complex), np.zeros(lines)

    def image(phases):
        return np.abs(fft.ifft2(data * np.exp(-1j * phases), norm="ortho"))

    def signal(phases, background, scale):
        return np.sum(image(phases)[background] ** 2) / scale

    for _ in range(10):
        background = image(phases) < 0.2 * image(phases).max()
        arguments = (background, signal(phases, background, 1))
        previous = phases
        phases = optimize.minimize(signal, phases, arguments, method="SLSQP", constraints=constraint).x
        if np.std(phases - previous) < np.radians(1):
            break
    return phases


def sqp():
    rng, rows = np.random.default_rng(6), []
    for kind in KINDS * 4:
        case = make(rng, kind, scatter_deg=30, noise=0.005, width=rng.uniform(0.4, 0.8), pixels=64)
        theirs, slow = timed(paper_method, case.kspace)
        results, fast = zip(*(timed(remove_line_phase, case.kspace) for _ in range(5)), strict=True)
        rows.append(
            (slow, np.median(fast), case.judge(theirs).error, case.judge(results[0].phases_rad).error)
        )
    slow, fast, their_error, error = np.mean(rows, 0)
    print(f"64², 30°: SQP {slow:.2f} s, {their_error:.2%} error; rtcorr {1e3 * fast:.1f} ms, {error:.2%}")
    check(f"100× SQP: {slow / fast:.0f}×", slow >= 100 * fast)


def scaling():
    print("Time against size, at 45°")
    sizes, costs = (64, 128, 256, 512), []
    for pixels in sizes:
        rng = np.random.default_rng(7)
        cases = [make(rng, kind, scatter_deg=45, noise=0.005, width=0.7, pixels=pixels) for kind in KINDS * 2]
        results, seconds = zip(*(timed(remove_line_phase, case.kspace) for case in cases), strict=True)
        errors = [case.judge(result.phases_rad).error for case, result in zip(cases, results, strict=True)]
        costs.append(1e9 * np.mean(seconds) / (pixels**2 * np.log2(pixels)))
        print(f"  {pixels}²: {1e3 * np.mean(seconds):.0f} ms, {costs[-1]:.0f} ns per N² log₂ N,", end=" ")
        print(f"largest error {max(errors):.1%}")
    check("no faster than N² log N, from 64² and from 128²", costs[-1] <= min(costs[:2]))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (study, limits, bias, measured, sqp, scaling)}
    parts["shots"] = line_phase_shots.main
    remove_line_phase(make(np.random.default_rng(0), "head", scatter_deg=30, noise=0.01, width=0.5).kspace)
    for name in sys.argv[1:] or parts:
        parts[name]()
    sys.exit(bool(MISSES))
