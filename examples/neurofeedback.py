"""Print a region's percent signal change for each volume, as a neurofeedback display would use it.

python examples/neurofeedback.py ROI.nii.gz [ADDRESS]
"""

import sys

import nibabel
import numpy as np
from nibabel.processing import resample_from_to

import rtcorr

BASELINE_VOLUMES = 8

roi_image = nibabel.load(sys.argv[1])  # A mask on any grid, in scanner coordinates.
address = sys.argv[2] if len(sys.argv) > 2 else "tcp://127.0.0.1:9011"
roi, baseline = None, []

with rtcorr.Subscriber(address, by="volume") as subscriber:
    print("Waiting for a run", flush=True)
    for volume in subscriber.next_run():
        if not volume.complete or volume.echo:  # Never feed back an image with holes in it.
            continue
        if roi is None:
            roi = resample_from_to(roi_image, (volume.data.shape, volume.affine), order=0).get_fdata() > 0.5
        signal = np.abs(volume.data[roi]).mean()
        if len(baseline) < BASELINE_VOLUMES:
            baseline.append(signal)
        else:
            print(f"{volume.repetition} {100 * (signal / np.mean(baseline) - 1):+.2f}", flush=True)
