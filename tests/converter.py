"""dcm2niix, as the judge of what an image file holds."""

import json
import subprocess

import dcm2niix
import nibabel
import numpy as np


def convert(source, folder):
    """Return the voxels [i, j, k, volume], the affine and the sidecar of each file that dcm2niix writes."""
    folder.mkdir()
    subprocess.run(
        [dcm2niix.bin, "-g", "i", "-f", "%s", "-o", folder, source], check=True, capture_output=True
    )
    found = {}
    for path in sorted(folder.glob("*.nii")):
        image = nibabel.load(path)
        sidecar = json.loads(path.with_suffix(".json").read_text())
        found[path.stem] = (
            image.get_fdata().reshape(*image.shape[:2], (*image.shape, 1)[2], -1),
            image.affine,
            sidecar,
        )
    return found


def assemble(stored, part="magnitude", echo=0):
    """Return a series' voxels [i, j, k, volume], NaN where a plane is missing, and its affine."""
    series, affine = stored.series, None
    values = np.full((*series.matrix, series.slices, series.volumes), np.nan)
    planes = list(stored.planes())
    assert [plane.volume for plane in planes] == sorted(plane.volume for plane in planes)
    for plane in planes:
        if (plane.part, plane.echo) == (part, echo):
            assert plane.pixels.dtype == np.float32
            values[:, :, plane.slice, plane.volume] = plane.pixels
            own = plane.affine.copy()
            own[:, 3] -= plane.slice * own[:, 2]
            affine = own if affine is None else affine
            np.testing.assert_allclose(own, affine, atol=0.1)
    return values, affine
