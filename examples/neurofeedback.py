"""Print a region's percent signal change for each volume, as a neurofeedback display would use it.

Start the service with --realign, and begin each run with rest. A censored volume prints nan, and its reason
goes to stderr: the display should then hold its last value.
"""

import argparse
import sys

import nibabel
import numpy as np
from nibabel.affines import apply_affine

import rtcorr

BASELINE_VOLUMES = 8
MOST_DISPLACEMENT_MM = 0.5
SETTLING_VOLUMES = 1
"""These are censored too after a move, since the spins need time to settle."""
DRIFT_VOLUMES = 120
"""The baseline's time constant. Keep it several times as long as a block of the task."""


def region_weights(mask, shape, affine):
    """Return the share of each voxel that a mask fills. The mask has any grid, in scanner coordinates."""
    values = np.nan_to_num(mask.get_fdata()).reshape(mask.shape[:3])
    inside = values > values.max() / 2
    voxels, weights = np.indices(shape).reshape(3, -1).T, np.zeros(np.prod(shape))
    for offset in np.ndindex(3, 3, 3):
        at = apply_affine(np.linalg.solve(mask.affine, affine), voxels + (np.array(offset) - 1) / 3)
        at = np.rint(at).astype(int)
        within = ((at >= 0) & (at < inside.shape)).all(axis=1)
        weights[within] += inside[tuple(at[within].T)] / 27
    weights = weights.reshape(shape)
    if not weights.any():
        sys.exit("The region lies outside the run's slices. Give a mask in this examination's coordinates.")
    if weights[..., 1:-1].any():  # A small move takes the tissue of the outermost slices out of the slab.
        weights[..., [0, -1]] = 0
    return weights


def feedback(volumes, mask):
    """Yield each volume after the baseline's with its percent signal change, and any reason to censor it."""
    weights = echo = None
    rest, baseline, unsettled = [], None, 0
    for volume in volumes:
        if weights is None:
            weights, echo = region_weights(mask, volume.data.shape, volume.affine), volume.echo
        if volume.echo != echo:
            continue
        moved_mm = volume.framewise_displacement_mm
        if volume.motion and moved_mm is None:  # A new reference: what came before was not steady.
            rest, baseline = [], None
        unsettled = 1 + SETTLING_VOLUMES if (moved_mm or 0) > MOST_DISPLACEMENT_MM else max(unsettled - 1, 0)
        if reason := volume.problem or volume.doubt or (unsettled and "the head has moved"):
            yield volume, np.nan, reason
            continue
        values = np.abs(volume.data[weights > 0])
        signal = np.average(values, weights=weights[weights > 0])
        if not values.all():
            yield volume, np.nan, "a part of the region is outside the slab"
        elif baseline is None:
            rest.append(signal)
            baseline = np.mean(rest) if len(rest) == BASELINE_VOLUMES else None
        else:
            yield volume, 100 * (signal / baseline - 1), None
            baseline += (signal - baseline) / DRIFT_VOLUMES  # It follows the drift, from the past alone.


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mask", help="a NIfTI of the region, in scanner coordinates")
    parser.add_argument("address", nargs="?", default="tcp://127.0.0.1:9011", help="the service's --publish")
    arguments = parser.parse_args()
    try:
        mask = nibabel.load(arguments.mask)
    except (OSError, nibabel.filebasedimages.ImageFileError) as error:
        sys.exit(f"{error}. Give the region as a NIfTI.")
    if np.prod(mask.shape[3:]) > 1 or not (mask.get_fdata() > 0).any():
        sys.exit(f"{arguments.mask} is no mask. Give one volume that is positive in the region.")
    with rtcorr.Subscriber(arguments.address, by="volume") as subscriber:
        print("Waiting for a run", flush=True)
        for count, (volume, percent, reason) in enumerate(feedback(subscriber.next_run(), mask)):
            if count == 0 and volume.complete and not volume.motion:
                print("Motion is neither removed nor censored: give the service --realign.", file=sys.stderr)
            if reason:
                print(f"{volume.repetition} is censored: {reason}", file=sys.stderr)
            print(volume.repetition, "nan" if reason else f"{percent:+.2f}", flush=True)


if __name__ == "__main__":
    main()
