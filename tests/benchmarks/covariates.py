"""A simulated study with a planted group difference and a planted age slope, and null studies on its maps.

python -m tests.benchmarks.covariates DIR [--subjects 16] [--null-studies 200]
"""

import argparse
import subprocess
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.glm.second_level import SecondLevelModel

from hmt_bids.activation.covariates import Covariate, make_terms
from hmt_bids.activation.second_level import group_test
from hmt_bids.core.geometry import grid_points
from hmt_bids.evaluation.dataset import write_dataset
from hmt_bids.evaluation.scenarios import TINY
from hmt_bids.evaluation.simulator import ACTIVE_RADIUS_MM, active_centres, simulate
from hmt_bids.numerics.threads import limited_to
from tests.benchmarks.common import print_header, print_row, tool
from tests.benchmarks.timing import coarse_head

MAPS = "space-MNI152NLin2009aSym_contrast-task"
SITE_OF = {"group": 0, "age": 1}


def make_study(bids, count):
    """All four sites are active, and vary between subjects. One is stronger in patients, and one grows with age."""
    head, rng = coarse_head(), np.random.default_rng(0)
    table = pd.DataFrame({"participant_id": [f"sub-{n + 1:02d}" for n in range(count)]})
    table["group"], table["age"] = (
        np.resize(["control", "patient"], count),
        rng.uniform(20, 70, count).round(),
    )
    sizes = rng.normal(1, 0.15, (count, 4))
    sizes[:, 0] += table.group == "patient"
    sizes[:, 1] += (table.age - 45) / 35
    points = grid_points(head.brain.data.shape, head.brain.affine)
    balls = np.linalg.norm(points[..., None, :] - active_centres(head), axis=-1) < ACTIVE_RADIUS_MM
    scenario = replace(TINY, n_volumes=40, noise=0.01, motion_scale=0.5, t1w_voxel_mm=(3.0, 3.0, 3.0))
    write_dataset(bids, [simulate(head, scenario, seed, balls @ each) for seed, each in enumerate(sizes)])
    table.to_csv(bids / "participants.tsv", sep="\t", index=False)


def check_planted(out, table, images, mask):
    design = pd.DataFrame({"mean": 1.0, "group": 1.0 * (table.group == "patient"), "age": table.age})
    mask_image = nib.Nifti1Image(mask.astype(np.uint8), images[0].affine)
    model = SecondLevelModel(mask_img=mask_image).fit(images, design_matrix=design)
    print_header("term", "clusters", "peak from its site, mm", "greatest difference from nilearn's t")
    for term, site in SITE_OF.items():
        stem = out / f"group/task-blocks_{MAPS}_term-{term}"
        peaks = pd.read_csv(f"{stem}_clusters.tsv", sep="\t")[["x", "y", "z"]].to_numpy(float)
        distances = np.linalg.norm(peaks - active_centres(coarse_head())[site], axis=1)
        ours, theirs = (
            nib.load(f"{stem}_stat-t_statmap.nii.gz"),
            model.compute_contrast(term, output_type="stat"),
        )
        print_row(
            term, len(peaks), distances.round(1), f"{np.abs(ours.get_fdata() - theirs.get_fdata()).max():.0e}"
        )


def check_null(images, mask, studies):
    """Groups and ages are dealt out afresh, so they have no effect, while the planted ones stay in the maps."""
    effects, subjects = np.array([image.get_fdata()[mask] for image in images]), range(len(images))
    errors = []
    for study in range(studies):
        rng = np.random.default_rng([1, study])
        columns = {
            "group": rng.permutation(np.resize(["a", "b"], len(images))),
            "age": rng.uniform(20, 70, len(images)),
        }
        terms = make_terms(
            [Covariate(name, dict(enumerate(each.tolist()))) for name, each in columns.items()], subjects
        )[0]
        result = group_test(None, effects, mask, 19, rng, terms, terms[study % 2])
        errors.append([p.min() <= 0.0501 for p in (result.voxel_p, result.cluster_p)])
    print_header("null studies", "family-wise error, by voxel", "by cluster")
    print_row(studies, *(f"{rate:.1%}" for rate in np.mean(errors, axis=0)))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="a rerun keeps the data set that it finds here")
    parser.add_argument("--subjects", type=int, default=16)
    parser.add_argument("--null-studies", type=int, default=200)
    arguments = parser.parse_args()
    bids, out = arguments.folder / "bids", arguments.folder / "derivatives"
    if not (bids / "participants.tsv").exists():
        make_study(bids, arguments.subjects)
    subprocess.run([tool("hmt-bids"), bids, out, "participant", "--permutations", "1", "-q"], check=True)
    subprocess.run([tool("hmt-bids"), bids, out, "group", "--covariates", *SITE_OF], check=True)
    images = [nib.load(path) for path in sorted(out.glob(f"sub-*/func/*_{MAPS}_stat-effect_statmap.nii.gz"))]
    mask = nib.load(out / f"group/task-blocks_{MAPS}_stat-variance_statmap.nii.gz").get_fdata() > 0
    check_planted(out, pd.read_csv(bids / "participants.tsv", sep="\t"), images, mask)
    check_null(images, mask, arguments.null_studies)


if __name__ == "__main__":
    with limited_to(2):
        main()
