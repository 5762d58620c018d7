"""Real fMRIPrep's graph and confound code on our hand-over. Run it with the Python that has fMRIPrep.

    unshare -rn FMRIPREP_PYTHON tests/pipelines/check_fmriprep.py HMT_BIN_DIR WORK_DIR

fMRIPrep contacts servers when it is imported, hence the namespace. It needs no FSL, ANTs or FreeSurfer here: the
hand-over's own script calls this file in fMRIPrep's place, which then builds the graph and runs only its motion nodes.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import nitransforms as nt
import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation

POSE = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
SUBJECTS = {
    "single": "one echo",
    "echoes": "three echoes",
    "fmap": "a phase difference",
    "sbref": "a pair of sbrefs",
}


def save(path, image, sidecar):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.save(image, f"{path}.nii.gz")
    Path(f"{path}.json").write_text(json.dumps(sidecar))


def make_study(tools, work):
    """One simulated run in several guises, with sessions, an inherited SliceTiming, and both handednesses."""
    subprocess.run([tools / "hmt-eval", "simulate", work / "one", "--scenario", "tiny", "-q"], check=True)
    raw, source = work / "raw", work / "one/sub-01"
    bold, t1w = (nib.load(next(source.rglob(f"*_{suffix}.nii.gz"))) for suffix in ("bold", "T1w"))
    raw.mkdir()
    shutil.copy(work / "one/dataset_description.json", raw)
    shutil.copy(next(source.rglob("*_bold.json")), raw / "task-blocks_bold.json")
    encoded, first = {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.03}, bold.slicer[..., 0]
    for subject in SUBJECTS:
        save(raw / f"sub-{subject}/ses-1/anat/sub-{subject}_ses-1_T1w", t1w, {})

    def path(subject, datatype, ending):
        return raw / f"sub-{subject}/ses-1/{datatype}/sub-{subject}_ses-1_{ending}"

    save(
        path("single", "func", "task-blocks_run-01_bold"),
        bold.as_reoriented(np.array([[0, -1], [1, 1], [2, 1]])),
        {},
    )
    save(path("single", "func", "task-blocks_run-01_sbref"), first, {})
    for echo in (1, 2, 3):
        save(path("echoes", "func", f"task-blocks_echo-{echo}_bold"), bold, {"EchoTime": 0.014 * echo})
    run = path("fmap", "func", "task-blocks_bold")
    save(run, bold, encoded)
    intended = [f"bids::{run.relative_to(raw)}.nii.gz"]
    save(
        path("fmap", "fmap", "phasediff"),
        first,
        {"EchoTime1": 0.005, "EchoTime2": 0.00746, "IntendedFor": intended},
    )
    save(path("fmap", "fmap", "magnitude1"), first, {})
    save(path("sbref", "func", "task-blocks_dir-PA_bold"), bold, encoded | {"B0FieldSource": "pair"})
    for label, direction in (("PA", "j"), ("AP", "j-")):
        sidecar = encoded | {"PhaseEncodingDirection": direction, "B0FieldIdentifier": "pair"}
        save(path("sbref", "func", f"task-blocks_dir-{label}_sbref"), first, sidecar)
    return raw


def fill_templateflow(home):
    """The graph only opens these files, so any small image serves."""
    import templateflow.conf  # noqa: F401  (it lays out the empty placeholders)

    image = nib.Nifti1Image(np.ones((4, 4, 4), np.uint8), np.eye(4))
    for path in home.glob("tpl-*/**/tpl-*"):
        if path.is_file() and not path.stat().st_size:
            nib.save(image, path) if path.name.endswith(".nii.gz") else path.write_text("\n")


def graphs(bids, derivatives):
    from fmriprep import config
    from fmriprep.workflows.base import init_single_subject_wf
    from fmriprep.workflows.tests import mock_config

    with mock_config(bids_dir=bids):
        config.execution.derivatives, config.execution.bids_filters = derivatives, {}
        config.workflow.bold2anat_init, config.workflow.cifti_output = "t1w", "91k"
        config.execution.participant_label = config.execution._layout = config.execution.bids_database_dir = (
            None
        )
        config.execution.init()
        config.init_spaces()
        return {subject: init_single_subject_wf(subject) for subject in SUBJECTS}


def motion_table(transforms, boldref):
    """fMRIPrep's own nodes, from a file of transforms to the motion columns and their outliers."""
    from fmriprep.interfaces.confounds import FramewiseDisplacement, FSLMotionParams, FSLRMSDeviation
    from niworkflows.interfaces.confounds import parse_formula, spike_regressors

    parameters = FSLMotionParams(xfm_file=transforms, boldref_file=boldref).run().outputs.out_file
    parts = [
        pd.read_csv(each, sep="\t")
        for each in (parameters, FramewiseDisplacement(in_file=parameters).run().outputs.out_file)
    ]
    # Under the same name.
    rmsd = FSLRMSDeviation(xfm_file=transforms, boldref_file=boldref).run().outputs.out_file
    table = pd.concat([*parts, pd.read_csv(rmsd, sep="\t", skip_blank_lines=False)], axis=1)
    table = table.rename(columns={"FramewiseDisplacement": "framewise_displacement"})
    table["std_dvars"] = 1 + (table.index == 3)
    return spike_regressors(
        parse_formula("(dd1(rps))^^2 + others", table, unscramble=True)[1], header_prefix="motion_outlier"
    )


def in_fmripreps_place(words):
    from fmriprep.cli.parser import _build_parser
    from fmriprep.interfaces import DerivativesDataSink

    options = _build_parser().parse_args(words)
    for subject, graph in graphs(options.bids_dir, options.derivatives).items():
        names = graph.list_node_names()
        found = {
            part: any(part in name for name in names)
            for part in (
                "mcflirt",
                "bold_stc_wf",
                "bold_reg_wf",
                "bold_grayords_wf",
                "fmap_preproc_wf",
                "t2smap",
            )
        }
        print(f"{SUBJECTS[subject]}: {found}")
        assert list(found.values()) == [
            False,
            False,
            True,
            True,
            subject in ("fmap", "sbref"),
            subject == "echoes",
        ]

        def given(node, names=names, graph=graph):
            return graph.get_node(next(name for name in names if name.endswith(node))).inputs

        table = motion_table(given("hmc_buffer").hmc_xforms, given("hmcref_buffer").boldref)
        table.to_csv("confounds.tsv", sep="\t", index=False, na_rep="n/a")
        source = str(min(options.bids_dir.glob(f"sub-{subject}/*/func/*_bold.nii.gz")))
        common = {
            "base_directory": str(options.output_dir),
            "source_file": source,
            "dismiss_entities": ["echo"],
        }
        DerivativesDataSink(
            in_file="confounds.tsv", desc="confounds", suffix="timeseries", Sources=[], **common
        ).run()
        DerivativesDataSink(
            in_file=source, desc="preproc", space="T1w", SliceTimingCorrected=False, **common
        ).run()


def check_finished(handover, out):
    for subject in SUBJECTS:
        func = handover / f"hmt-bids/sub-{subject}/ses-1/func"
        ours = pd.read_csv(next(func.glob("*confounds_timeseries.tsv")), sep="\t")
        centre = json.loads(next(func.glob("*slicemotion_timeseries.json")).read_text())["RotationCenter"]
        rotations = Rotation.from_euler("xyz", ours[POSE[3:]].to_numpy(copy=True)).as_matrix()
        shifts = ours[POSE[:3]].to_numpy() + centre - rotations @ centre
        matrices = [
            np.linalg.inv(nib.affines.from_matvec(*pair)) for pair in zip(rotations, shifts, strict=True)
        ]
        nt.linear.LinearTransformsMapping(matrices).to_filename("ours.txt", fmt="itk")
        expected = motion_table("ours.txt", next(func.glob("*boldref.nii.gz")))
        found = pd.read_csv(next(out.glob(f"sub-{subject}/*/func/*confounds_timeseries.tsv")), sep="\t")
        np.testing.assert_allclose(found[expected.columns], expected, rtol=1e-3, atol=1e-3)
        sidecar = json.loads(next(out.glob(f"sub-{subject}/*/func/*_bold.json")).read_text())
        assert sidecar["SliceTimingCorrected"] and sidecar["StartTime"] > 0
        means = (each.framewise_displacement.mean() for each in (found, expected, ours))
        print(
            "{}: mean displacement {:.4f} mm; by fMRIPrep's code {:.4f}; in our convention {:.4f}".format(
                SUBJECTS[subject], *means
            )
        )


def main(tools, work):
    work.mkdir(parents=True)
    os.chdir(work)
    os.environ |= {
        "NO_ET": "1",
        "TEMPLATEFLOW_AUTOUPDATE": "0",
        "TEMPLATEFLOW_HOME": str(work / "templateflow"),
    }
    fill_templateflow(work / "templateflow")
    raw = make_study(tools, work)
    for graph in graphs(raw, {}).values():
        assert all(part in " ".join(graph.list_node_names()) for part in ("mcflirt", "bold_stc_wf"))
    print("On the raw data, every graph has motion correction and slice timing.")
    subprocess.run([tools / "hmt-fmriprep", "prepare", raw, "handover", "-q"], check=True)
    commands = {"FMRIPREP": f"{sys.executable} {SELF} fmriprep", "HMT_FMRIPREP": str(tools / "hmt-fmriprep")}
    subprocess.run(
        [work / "handover/run_fmriprep.sh", "out", "--notrack"], env=os.environ | commands, check=True
    )
    check_finished(work / "handover", work / "out")


SELF = Path(__file__).resolve()
if __name__ == "__main__":
    if sys.argv[1] == "fmriprep":
        in_fmripreps_place(sys.argv[2:])
    else:
        main(*(Path(word).absolute() for word in sys.argv[1:]))
