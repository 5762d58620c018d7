"""Derivatives that hold only what fixed effects and the group level read."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np

from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.maps import ContrastMaps
from hmt_bids.anatomy.template import STANDARD_SHAPE
from hmt_bids.bids.derivatives.connectivity_files import PEARSON, write_matrix
from hmt_bids.bids.derivatives.finished import finished_runs
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.names import Output
from hmt_bids.bids.derivatives.quality_file import write_quality
from hmt_bids.bids.derivatives.statmaps import MapWriter
from hmt_bids.bids.derivatives.writers import write_table
from hmt_bids.bids.raw.digests import Digests
from hmt_bids.bids.raw.withdrawal import RawStudy
from hmt_bids.core.settings import Settings
from hmt_bids.group.choice import choose_runs
from hmt_bids.group.overrides import Overrides
from hmt_bids.group.subject_maps import combine_runs
from tests.results import published, quality_with

BRAIN, ACTIVE = np.s_[30:45, 40:55, 40:50], np.s_[32:36, 42:46, 42:46]
ELSEWHERE = np.s_[39:43, 49:53, 42:46]
CONTRAST = Contrast("goLeft", "go <left>", {"go <left>": 1.0})
MAPS = "task-tap_space-MNI152NLin2009aSym_contrast-goLeft"
MATRICES = "task-rest_space-MNI152NLin2009aSym_atlas-a"


def add_run(
    root,
    subject,
    run=1,
    variance=1.0,
    contrast=CONTRAST,
    brain=BRAIN,
    dof=100,
    name=None,
    elsewhere=0,
    session="",
    task="tap",
    model=(),
    like=None,
    **quality,
):
    """It has the noise of the subject that it is ``like``."""
    effect, variances = np.zeros((2, *STANDARD_SHAPE), np.float32)
    rng = np.random.default_rng([int(like or subject), run, len(session)])
    effect[brain] = rng.normal(size=effect[brain].shape)
    effect[ACTIVE] += 5
    effect[ELSEWHERE] += elsewhere
    variances[brain] = variance
    folder = Path(f"sub-{subject}", f"ses-{session}" * bool(session))
    stem = f"{'_'.join(folder.parts)}_task-{task}_{name or f'run-{run}'}"
    with published(root, folder / "func", stem) as draft:
        if contrast:
            writer = MapWriter(draft, stem, ContrastMaps(contrast, effect, variances, dof), dict(model))
            writer.write("effect", None, effect, {"DegreesOfFreedom": dof})
            writer.write("variance", None, variances, {})
        sources = {f"{folder}/func/{stem}_bold.nii.gz": quality.pop("digest", None)}
        write_quality(draft.path(Output.QUALITY), quality_with(sources=sources, **quality))
    return effect


def add_matrix(root, subject, names, z, run=1, dof=100, session="", **quality):
    """Of a run at rest, from Fisher's z."""
    folder = Path(f"sub-{subject}", f"ses-{session}" * bool(session))
    stem, where = (
        f"{'_'.join(folder.parts)}_task-rest_run-{run}",
        {"space": "MNI152NLin2009aSym", "atlas": "a"},
    )
    centres = dict(zip("xyz", np.random.default_rng(0).uniform(-40, 40, (3, len(names))), strict=True))
    with published(root, folder / "func", stem) as draft:
        sidecar = {"DenoisingStrategy": "recommended", "DegreesOfFreedom": dof}
        write_matrix(draft.path(Output.RELATIONS, stat=PEARSON, **where), names, np.tanh(z), sidecar)
        write_table(draft.path(Output.COVERAGE, **where), {"Node": names, **centres})
        write_quality(draft.path(Output.QUALITY), quality_with(resting_state=True, **quality))


def combine(root, **overrides):
    output, digests = OutputFolder(root), Digests(root, remember=False)
    choice = choose_runs(
        finished_runs(output, ["01"]), RawStudy(root / "raw"), digests, Overrides(**overrides)
    )
    return combine_runs(root / "raw", output, "01", choice, Settings(), digests)


def fixed_effects_of(root, **overrides):
    combine(root, **overrides)
    stem = root / "sub-01" / "func" / f"sub-01_{MAPS}_stat-effect_desc-fixedeffects_statmap"
    return read(f"{stem}.nii.gz"), json.loads(Path(f"{stem}.json").read_text())


def set_aside(root):
    return {
        path.name: path.read_bytes() for path in root.glob("derivatives/superseded/**/*") if path.is_file()
    }


def read(path):
    return nib.load(path).get_fdata()
