"""What a release shows to its users' scripts: flags, Python names, output names, columns and keys.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/released/survey.py tests/released/VERSION

writes that release's record: ``interface.json``, a small ``derivatives`` folder with its group results, and a
``handover`` folder with what ``hmt-fmriprep finish`` reads and writes. Beside the parsers it uses only what is public.
"""

import argparse
import inspect
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage

import hmt_bids
from hmt_bids.cli import app, evaluate, fmriprep, parser

QUICK = ["--permutations", "200", "--nprocs", "1", "--quiet"]
#: The rest of the images are large, and the group level does not open them.
KEPT_IMAGES = r"^sub-.*space-MNI.*_stat-(effect|variance)_statmap|^task-.*_stat-t_statmap"


def flags():
    """Each command's flags and positional arguments, with their choices."""
    commands, found = [parser.make_parser(), evaluate.make_parser(), parser.make_handover_parser()], {}
    for command in commands:
        found[command.prog] = {}
        for action in command._actions:
            if isinstance(action, argparse._SubParsersAction):
                commands += action.choices.values()
            for name in action.option_strings or [action.metavar or action.dest]:
                found[command.prog][name] = sorted(action.choices or ())
    return found


def python_names():
    """Each public function's parameters, with their places and defaults, and each class's bases and members."""

    def described(thing):
        if inspect.isclass(thing):
            bases = [base.__name__ for base in thing.__mro__[1:]]
            return bases + [name for name in dir(thing) if not name.startswith("_")]
        return [
            f"{'*' if each.kind == each.KEYWORD_ONLY else place} {each.name}"
            + ("" if each.default is each.empty else f"={each.default!r}")
            for place, each in enumerate(
                inspect.signature(thing).parameters.values() if callable(thing) else ()
            )
        ]

    public = {f"hmt_bids.{name}": getattr(hmt_bids, name) for name in hmt_bids.__all__}
    public |= {f"{module.__name__}.main": module.main for module in (app, evaluate, fmriprep)}
    return {name: described(thing) for name, thing in public.items()}


def outputs(folder):
    """Each file's columns or keys, by its name. Counters that depend on the data become NN."""
    found = {}
    for path in sorted(path for path in folder.rglob("*") if path.is_file()):
        name, fields = path.relative_to(folder).as_posix(), []
        if path.suffix == ".tsv":
            fields = path.read_text().partition("\n")[0].split("\t")
        elif path.suffix == ".json":
            fields = keys(json.loads(path.read_text()))
        if not name.startswith("logs/") and "run-2" not in name:
            found[name] = sorted({re.sub(r"(outlier|cor_|cosine)\d+", r"\1NN", field) for field in fields})
    return found


def keys(value, prefix=""):
    if isinstance(value, list):
        return [key for item in value for key in keys(item, prefix)]
    items = value.items() if isinstance(value, dict) else ()
    return [key for name, item in items for key in (prefix + name, *keys(item, f"{prefix}{name}."))]


def simulate(bids, *options):
    assert (
        evaluate.main(["simulate", bids, "--scenario", "tiny", "--volumes", "64", "--quiet", *options]) == 0
    )


def add_fieldmap(bold):
    image, stem = nib.load(bold).slicer[..., 0], bold.parents[1] / "fmap/sub-01"
    stem.parent.mkdir()
    nib.save(image, f"{stem}_magnitude.nii.gz")
    nib.save(nib.Nifti1Image(np.ones(image.shape, np.float32), image.affine), f"{stem}_fieldmap.nii.gz")
    Path(f"{stem}_fieldmap.json").write_text(json.dumps({"Units": "Hz", "IntendedFor": f"func/{bold.name}"}))
    sidecar = bold.with_name(bold.name.replace(".nii.gz", ".json"))
    encoding = {"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.03}
    sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | encoding))


def stand_in_for_fmriprep(folder, volumes=64):
    """The confounds of a head that seems still. Returns their path."""
    path = folder / "sub-01/func/sub-01_task-blocks_desc-confounds_timeseries.tsv"
    path.parent.mkdir(parents=True)
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    path.write_text("\t".join(names) + "\n" + ("\t".join("0" * 6) + "\n") * volumes)
    path.with_suffix(".json").write_text("{}")
    return path


def hand_over(bids, root):
    assert fmriprep.main(["prepare", bids, root / "handover", "--nprocs", "1", "--quiet"]) == 0
    stand_in_for_fmriprep(root / "fmriprep")
    assert fmriprep.main(["finish", root / "handover", root / "fmriprep", "--quiet"]) == 0
    prepared = {name: fields for name, fields in outputs(root / "handover").items() if "logs/" not in name}
    return {"prepare": prepared, "finish": outputs(root / "fmriprep")}


def add_field_change(bids):
    """A stretch along j that goes with the pitch. ``tiny`` has no main field, so nothing in it would be learnt."""
    bold = next(bids.glob("sub-01/func/*_bold.nii.gz"))
    truth = pd.read_csv(next(bids.glob("sourcedata/truth/sub-01/**/*_timeseries.tsv")), sep="\t")
    image = nib.load(bold)
    data = image.get_fdata()
    for volume, pitch in truth.groupby("volume").rot_x.mean().items():
        scale = np.array([1, 1 + 0.5 * pitch, 1])
        offset = (1 - scale) * data.shape[:3] / 2
        data[..., volume] = ndimage.affine_transform(
            data[..., volume], np.diag(scale), offset, mode="nearest"
        )
    nib.save(nib.Nifti1Image(np.abs(data), image.affine, image.header), bold)


def one_subject(root):
    """The outputs of ``hmt-eval``, of the hand-over, and of a subject with two runs and a field map in every space."""
    bids, func = root / "bids", root / "bids/sub-01/func"
    simulate(bids)
    add_field_change(bids)
    assert evaluate.main(["compare", bids, root / "compared", "--methods", "none", *QUICK]) == 0
    found = {"simulate": outputs(bids), "compare": outputs(root / "compared")} | hand_over(bids, root)
    frame = hmt_bids.track(next(func.glob("*_bold.nii.gz")), method="none").to_frame()
    found["tables"] = {"Motion.to_frame": list(frame)}
    for path in list(func.iterdir()):
        shutil.copy(path, func / path.name.replace("blocks", "blocks_run-1"))
        path.rename(func / path.name.replace("blocks", "blocks_run-2"))
    add_fieldmap(func / "sub-01_task-blocks_run-1_bold.nii.gz")
    spaces = ["--output-spaces", "native", "T1w", "MNI152NLin2009aSym"]
    assert app.main([bids, root / "out", "participant", *spaces, *QUICK]) == 0
    return found | {"participant": outputs(root / "out")}


def group_level(derivatives):
    assert app.main([derivatives.parent / "bids", derivatives, "group", *QUICK]) == 0
    return {name: fields for name, fields in outputs(derivatives).items() if name.startswith("group")}


def keep_small_files(source, target, images=KEPT_IMAGES):
    for path in (path for path in source.rglob("*") if path.is_file()):
        small = path.suffix in (".json", ".tsv", ".txt", "") and path.parent.name != "records"
        if small or re.search(images, path.name):
            copy = target / path.relative_to(source)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, copy)


def record(target, scratch):
    """Three subjects whose runs are cut to a few slices, so that their maps are small."""
    bids, out = scratch / "study/bids", scratch / "study/derivatives"
    simulate(bids, "--subjects", "3")
    for path in bids.glob("sub-*/func/*_bold.nii.gz"):
        nib.save(nib.load(path).slicer[:, :, 15:19], path)
        sidecar = path.with_name(path.name.replace(".nii.gz", ".json"))
        fields = json.loads(sidecar.read_text())
        sidecar.write_text(json.dumps(fields | {"SliceTiming": fields["SliceTiming"][15:19]}))
    assert app.main([bids, out, "participant", *QUICK]) == 0
    interface = {"flags": flags(), "python": python_names(), **one_subject(scratch / "one")}
    interface["group"] = group_level(out)
    keep_small_files(out, target / "derivatives")
    keep_small_files(scratch / "one/handover/hmt-bids", target / "handover/hmt-bids", "boldref|brain_mask")
    keep_small_files(scratch / "one/fmriprep", target / "handover/fmriprep")
    lines = [
        f' "{part}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n }"
        for part, entries in interface.items()
    ]
    (target / "interface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        record(Path(sys.argv[1]), Path(folder))
