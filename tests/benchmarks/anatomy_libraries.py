"""Compare libraries on the nonlinear step of the registration to the template.

    python -m tests.benchmarks.anatomy_libraries T1W [T1W ...]

Each gets the same pair: the brain after our bias correction, affine alignment, stripping and intensity
matching, and the template, in 2 mm voxels. Install antspyx and dipy in an environment of their own, since
antspyx needs older numpy and scipy. Elastix comes with SimpleITK 2.6.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from hmt_bids.anatomy import deformation
from hmt_bids.anatomy.estimation import estimate_anatomy
from hmt_bids.anatomy.template import bundled_template, standard_brain, standard_priors
from hmt_bids.bids.images import load_volume
from hmt_bids.core.geometry import grid_points, transform
from hmt_bids.core.images import Volume
from hmt_bids.registration.volumes import coarsened, resampled
from tests.anatomy.phantoms import bent_head, dice, jacobians

MM = 2.0
GRID = np.diag([MM, MM, MM, 1.0])


def affine_only(fixed, moving):
    return np.zeros((*fixed.shape, 3))


def simpleitk_demons(fixed, moving):
    return deformation.demons(Volume(fixed, GRID), Volume(moving, GRID), deformation.LEVELS).data


def elastix_bspline(fixed, moving):
    images = [sitk.GetImageFromArray(data.T) for data in (fixed, moving)]
    for image in images:
        image.SetSpacing([MM] * 3)
    with tempfile.TemporaryDirectory() as folder:
        elastix, transformix = sitk.ElastixImageFilter(), sitk.TransformixImageFilter()
        for step in (elastix, transformix):
            step.LogToConsoleOff()
            step.SetOutputDirectory(folder)
            step.SetMovingImage(images[1])
        elastix.SetFixedImage(images[0])
        elastix.SetParameterMap(sitk.GetDefaultParameterMap("bspline", 3, 10.0))
        elastix.Execute()
        transformix.SetTransformParameterMaps(elastix.GetTransformParameterMaps())
        transformix.ComputeDeformationFieldOn()
        transformix.Execute()
        return sitk.GetArrayFromImage(transformix.GetDeformationField()).swapaxes(0, 2)


def ants_syn(fixed, moving):
    import ants

    images = [ants.from_numpy(data, spacing=[MM] * 3) for data in (fixed, moving)]
    with tempfile.TemporaryDirectory() as folder:
        result = ants.registration(
            *images,
            "SyNOnly",
            initial_transform="Identity",
            reg_iterations=(40, 40, 20),
            outprefix=f"{folder}/",
        )
        return ants.image_read(result["fwdtransforms"][0]).numpy()


def dipy_syn(fixed, moving):
    from dipy.align import imwarp, metrics

    syn = imwarp.SymmetricDiffeomorphicRegistration(metrics.CCMetric(3), level_iters=[40, 40, 20])
    syn.verbosity = 0
    return MM * np.asarray(syn.optimize(fixed, moving).get_forward_field())


def compare(name, t1w, true_standard_points=None):
    t1w = coarsened(t1w, MM)
    anatomy, brain = estimate_anatomy(t1w), standard_brain()
    matrix = anatomy.warp.t1w_from_aligned
    moving, fixed = deformation.comparable_pair(
        anatomy.t1w, Volume(anatomy.brain, t1w.affine), matrix, bundled_template()
    )
    inside, white = (
        resampled(v, fixed.data.shape, fixed.affine).data > 0.5 for v in (brain, standard_priors()[1])
    )
    points = grid_points(inside.shape, fixed.affine)[inside]
    for library in (affine_only, simpleitk_demons, elastix_bspline, ants_syn, dipy_syn):
        start = time.process_time()
        try:
            field = library(fixed.data, moving.data)
        except ImportError as error:
            print(f"{name}\t{library.__name__}\t{error}")
            continue
        seconds = time.process_time() - start
        warped = ndimage.map_coordinates(
            moving.data, np.indices(inside.shape) + np.moveaxis(field, -1, 0) / MM, order=1
        )
        brightest = warped > np.quantile(warped, 1 - white.mean())
        row = f"{name}\t{library.__name__}\tCPU {seconds:.0f} s\twhite Dice {dice(brightest, white):.3f}"
        row += f"\tleast Jacobian {jacobians(field, MM)[inside].min():.2f}"
        if true_standard_points:
            errors = true_standard_points(transform(matrix, points + field[inside])) - points
            row += f"\terror {np.linalg.norm(errors, axis=1).mean():.2f} mm"
        print(row, flush=True)


if __name__ == "__main__":
    phantom = bent_head(seed=0, voxel_mm=MM)
    compare("bent template", phantom.t1w, phantom.standard_points)
    for path in map(Path, sys.argv[1:]):
        compare(path.name, load_volume(path))
