"""A study that is quick to process again and again, and what must hold of its output folder after any command."""

import gzip
import json
from pathlib import Path

import nibabel as nib
import numpy as np

from hmt_bids.anatomy import estimation
from hmt_bids.anatomy.template import standard_brain
from hmt_bids.cli.app import main
from tests.anatomy.phantoms import ball_anatomy
from tests.datasets import add_run, make_dataset, moving_phantom, write

EVENTS = "onset\tduration\ttrial_type\n2\t6\tleft\n16\t6\tright\n30\t6\tleft\n44\t6\tright\n"
RUNS = ("sub-1_task-tap_run-1", "sub-1_task-tap_run-2", "sub-2_task-tap", "sub-3_task-tap", "sub-4_task-tap")
QUICK = ("--permutations", "20", "--nprocs", "1", "--quiet")


def make_study(root, runs=RUNS):
    make_dataset(root, subjects=())
    t1w = ball_anatomy().t1w
    for seed, stem in enumerate(runs):
        subject = stem.partition("_")[0]
        add_run(root, f"{subject}/func/{stem}_bold.nii.gz", moving_phantom(30, seed=seed), events=EVENTS)
        write(root / f"{subject}/anat/{subject}_T1w.nii.gz", nib.Nifti1Image(t1w.data, t1w.affine))
    write(root / "participants.tsv", "participant_id\tage\nsub-1\t20\nsub-2\t30\nsub-3\t55\nsub-4\t41\n")
    return root


def make_atlas(path, width=30):
    brain = standard_brain()
    labels = brain.data * (1 + np.indices(brain.data.shape)[1] // width)
    return write(path, nib.Nifti1Image(labels.astype(np.int16), brain.affine))


def without_slow_parts(patch):
    """The anatomy is ready-made, and no picture is drawn. Other tests have those."""
    patch.setattr(estimation, "estimate_anatomy", lambda *_: ball_anatomy())
    # The phantom is no image of that ball, and would be left out for it.
    patch.setattr("hmt_bids.registration.coregistration._DOUBTFUL_FIT", -np.inf)
    patch.setattr("hmt_bids.pipeline.boldref.notes_on_orientation", lambda *_: [])
    without_subjects_pages(patch)
    patch.setattr("hmt_bids.group.level.group_page", lambda _output, folder, *_: _listing(folder))


def without_subjects_pages(patch):
    patch.setattr("hmt_bids.workflows.run.figures.draw_figures", lambda *_: {})
    patch.setattr("hmt_bids.workflows.run.statistics.draw_design", lambda *_: b"design")
    patch.setattr("hmt_bids.report.overlays.draw_coregistration", lambda *_: b"coreg")
    patch.setattr(
        "hmt_bids.report.subject.subject_page",
        lambda output, subject, *_: _listing(output.path / f"sub-{subject}"),
    )


def _listing(folder):
    """In place of a page: the maps that it would show."""
    return json.dumps([path.name for path in sorted(folder.rglob("*_statmap.nii.gz"))])


def participant(bids, out, *flags):
    return main([bids, out, "participant", "--method", "none", *QUICK, *flags])


def results(out):
    """The content of every file that counts as a result, by its path from the output folder."""
    paths = [
        path
        for pattern in ("sub-*", "sub-*/**/*", "group*", "group/*", "analyses/**/*")
        for path in out.glob(pattern)
    ]
    return {path.relative_to(out): path.read_bytes() for path in paths if path.is_file()}


def set_aside(out):
    """(path from the output folder, content)"""
    paths = [path for path in out.glob("derivatives/superseded/*/**/*") if path.is_file()]
    return {(Path(*path.relative_to(out).parts[3:]), path.read_bytes()) for path in paths}


def assert_nothing_lost(before, out):
    """Each earlier result is there, or replaced, or set aside and named in a log."""
    now, aside = results(out), set_aside(out)
    logs = "".join(path.read_text() for path in out.glob("logs/*.log"))
    for name, content in before.items():
        assert name in now or ((name, content) in aside and name.as_posix() in logs), name


def assert_same(name, found, expected):
    """To rounding, since contrasts that are made together share their matrix products."""
    if name.suffix == ".gz" and found != expected:
        images = (nib.Nifti1Image.from_bytes(gzip.decompress(each)).get_fdata() for each in (found, expected))
        np.testing.assert_allclose(*images, rtol=1e-4, atol=1e-5, err_msg=str(name))
    else:
        assert found.replace(b"bids:correction:", b"bids::") == expected, name
