"""Estimating and resampling a 90² × 60 volume on one thread, against nipy and SimpleITK."""

import measure  # noqa: F401

# isort: split
import contextlib
import io
import time

import numpy as np
import SimpleITK as sitk
from nibabel.affines import apply_affine, from_matvec
from nilearn.datasets import load_mni152_template
from nipy.algorithms.registration.groupwise_registration import Image4d, Realign4dAlgorithm
from scipy import ndimage

from rtcorr.analysis.poses import grid_centre_mm, transform_of
from rtcorr.scan.image import Image
from rtcorr.stages.volumes.realignment import Realignment

SHAPE, AFFINE = (90, 90, 60), from_matvec(2.4 * np.eye(3), (-107, -125, -62))
CENTRE_MM = grid_centre_mm(SHAPE, AFFINE)


def ours(volumes):
    stage = Realignment(None, print)
    for number, volume in enumerate(volumes):
        moved = stage(Image(data=volume, affine=AFFINE, repetition=number, slice=None))
        yield transform_of(np.array(moved.motion), CENTRE_MM), moved.data


def nipy(volumes):
    series = Image4d(np.stack(volumes, -1).astype(float), AFFINE, tr=1, slice_times=0, slice_info=(2, 1))
    algorithm = Realign4dAlgorithm(series, time_interp=False, subsampling=(2, 2, 2), optimize_template=False)
    for number in range(len(volumes)):
        algorithm.resample(number)
    algorithm.mu = algorithm.data[:, 0].copy()  # The template, as its `estimate_motion` sets it.
    for number, volume in enumerate(volumes):
        if number:
            algorithm.transforms[number].param = algorithm.transforms[number - 1].param
            with contextlib.redirect_stdout(io.StringIO()):
                algorithm.estimate_instant_motion(number)
        transform = algorithm.transforms[number].as_affine()
        # What its own `resample` does for a cubic spline.
        voxels = np.linalg.solve(AFFINE, transform @ AFFINE)
        yield transform, ndimage.affine_transform(volume, voxels, mode="mirror")


def simple_itk(volumes):
    sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    images = [sitk.GetImageFromArray(volume.T) for volume in volumes]
    rigid = sitk.Euler3DTransform(CENTRE_MM.tolist())
    for image in images:
        image.SetSpacing([2.4] * 3)
        image.SetOrigin(AFFINE[:3, 3].tolist())
        if image is not images[0]:
            method = sitk.ImageRegistrationMethod()
            method.SetMetricAsMeanSquares()
            method.SetMetricSamplingStrategy(method.RANDOM)
            method.SetMetricSamplingPercentage(0.05, 1)
            method.SetSmoothingSigmasPerLevel([2.5])
            method.SetOptimizerAsRegularStepGradientDescent(0.5, 0.005, 100, gradientMagnitudeTolerance=1e-12)
            method.SetOptimizerScalesFromPhysicalShift()
            method.SetInitialTransform(rigid, inPlace=True)
            method.Execute(images[0], image)
        rotation = np.reshape(rigid.GetMatrix(), (3, 3))
        moved = sitk.Resample(image, rigid, sitk.sitkBSpline)
        yield from_matvec(rotation, rigid.TransformPoint((0, 0, 0))), sitk.GetArrayFromImage(moved).T


def main():
    template, random = load_mni152_template(resolution=2), np.random.default_rng(0)
    steps = random.normal(0, [0.3] * 3 + [0.005] * 3, (6, 6))
    truths = [transform_of(pose, CENTRE_MM) for pose in np.cumsum(steps, 0) - steps[0]]
    voxels = [np.linalg.solve(template.affine, np.linalg.solve(truth, AFFINE)) for truth in truths]
    clean = [ndimage.affine_transform(template.get_fdata(), one, output_shape=SHAPE) for one in voxels]
    volumes = [np.float32(np.abs(one + random.normal(0, 0.01, SHAPE))) for one in clean]
    brain = clean[0] > 0.3
    points_mm = apply_affine(AFFINE, np.argwhere(brain))
    for contender in (ours, nipy, simple_itk):
        found, times_s = [], []
        for result in contender(volumes):
            found.append(result)
            times_s.append(time.process_time())
        errors = [apply_affine(one - truth, points_mm) for (one, _), truth in zip(found, truths, strict=True)]
        pose_mm = np.sqrt(3 * np.mean(np.square(errors[1:])))
        image = np.std([(one - clean[0])[brain] for _, one in found[1:]]) / clean[0][brain].mean()
        each_ms = 1e3 * np.median(np.diff(times_s))
        print(f"{contender.__name__}: {each_ms:.0f} ms, pose off by {pose_mm:.3f} mm, image by {image:.2%}")


if __name__ == "__main__":
    main()
