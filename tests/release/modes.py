"""The modes whose images are pinned. Each is the name of a stored scan, and options of `rtcorr correct`."""

import tempfile
from pathlib import Path

from scans import load, run

PINS = Path(__file__).parent / "b4313a5"

MAP = "--fieldmap {pins}/map.nii.gz"
# The release has these sensitivities alone, and so not the flag. Leave it out to write the pins.
WALSH = f"{MAP} --sensitivities walsh"
MODES = {
    "spiral with no map": ("spiral", ""),
    "spiral": ("spiral", MAP),
    "segmented": ("spiral", f"{MAP} --levels 8"),
    "uniform levels": ("spiral", f"{MAP} --method segmented --levels 8 --level-spacing uniform"),
    "svd": ("spiral", f"{MAP} --method svd --precorrection linear"),
    "chebyshev": ("spiral", f"{MAP} --method chebyshev --no-coil-shortcuts"),
    "iterative": ("spiral", f"{MAP} --method iterative"),
    "iterative with square pixels": ("spiral", f"{MAP} --method iterative --basis exact --pixel-basis rect"),
    "exact": ("spiral", f"{MAP} --method exact"),
    "none": ("spiral", f"{MAP} --method none"),
    "sign, offset and scale": ("spiral", f"{MAP} --fieldmap-sign -1 --fieldmap-offset 20 --scale 3"),
    "conjugate": ("spiral", f"{MAP} --conjugate"),
    "delay and shift": ("spiral", f"{MAP} --gradient-delay-us 4 --fov-shift none"),
    "root-sum-of-squares": ("spiral", f"{MAP} --coil-combination rss"),
    "coil energy": ("spiral", f"{MAP} --coil-energy 0.8"),
    "no whitening": ("spiral", f"{MAP} --no-whiten"),
    "concomitant": ("spiral", f"{MAP} --concomitant"),
    "semi-auto": ("spiral", f"{MAP} --fieldmap-offset 30 --semi-auto"),
    "through-plane": ("spiral", f"{MAP} --through-plane rect"),
    "probes": ("spiral", f"{MAP} --probes {{pins}}/probes.npz"),
    "drift": ("spiral", f"{MAP} --track-drift"),
    "shot phases": ("spiral", f"{MAP} --line-phase"),
    "raw map": ("spiral", "--fieldmap {pins}/echoes.mrd"),
    "spiral halves and echoes": ("in-out", f"{MAP} --combine-echoes"),
    "spiral-in/out as one": ("in-out", f"{MAP} --no-spiral-halves"),
    "accelerated spiral": ("spiral-r2", f"{WALSH} --method iterative"),
    "Cartesian": ("echoes", MAP),
    "line phases": ("echoes", f"{MAP} --line-phase"),
    "EPI with no map": ("epi", ""),
    "EPI": ("epi", MAP),
    "EPI solved by column": ("epi", f"{MAP} --method iterative"),
    "EPI with its ghost from the data": ("epi", f"{MAP} --ghost-correction data --track-drift"),
    "EPI with concomitant fields": ("epi", f"{MAP} --concomitant"),
    "accelerated EPI with partial Fourier": ("epi-r2", WALSH),
    "zero filling": ("epi-r2", f"{WALSH} --partial-fourier zero"),
    "multiband": ("multiband", f"{MAP} --multiband 2"),
    "multiband with concomitant fields": ("multiband", f"{MAP} --multiband 2 --concomitant --track-drift"),
}


def images(mode):
    """Return the images that a mode writes, by its name and their files' names."""
    scan, options = MODES[mode]
    options = [word.format(pins=PINS) for word in options.split()] + ["--complex"] * ("rss" not in options)
    with tempfile.TemporaryDirectory() as folder:
        run("correct", PINS / f"{scan}.mrd", "-o", Path(folder) / "out.nii", *options)
        return {f"{mode}: {path.stem}": load(path) for path in sorted(Path(folder).iterdir())}
