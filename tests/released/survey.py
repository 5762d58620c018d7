"""What a release shows to its users' scripts: flags, output names, columns and keys.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/released/survey.py tests/released/VERSION

writes that release's record: ``interface.json``, and a small ``derivatives`` folder with its group results. This
uses the commands alone, so that it runs on any release.
"""

import argparse
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import nibabel as nib

from hmt_bids.cli import app, evaluate, parser

QUICK = ["--permutations", "200", "--nprocs", "1", "--quiet"]
#: The rest of the images are large, and the group level does not open them.
KEPT_IMAGES = re.compile(r"sub-.*space-MNI.*_stat-(effect|variance)_statmap")


def flags():
    """Each command's flags and positional arguments, with their choices."""
    commands, found = [parser.make_parser(), evaluate.make_parser()], {}
    for command in commands:
        found[command.prog] = {}
        for action in command._actions:
            if isinstance(action, argparse._SubParsersAction):
                commands += action.choices.values()
            for name in action.option_strings or [action.metavar or action.dest]:
                found[command.prog][name] = sorted(action.choices or ())
    return found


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


def one_subject(root):
    """The outputs of ``hmt-eval``, and of a subject with two runs in every space."""
    bids, func = root / "bids", root / "bids/sub-01/func"
    simulate(bids)
    assert evaluate.main(["compare", bids, root / "compared", "--methods", "none", *QUICK]) == 0
    found = {"simulate": outputs(bids), "compare": outputs(root / "compared")}
    for path in list(func.iterdir()):
        shutil.copy(path, func / path.name.replace("blocks", "blocks_run-1"))
        path.rename(func / path.name.replace("blocks", "blocks_run-2"))
    spaces = ["--output-spaces", "native", "T1w", "MNI152NLin2009aSym"]
    assert app.main([bids, root / "out", "participant", *spaces, *QUICK]) == 0
    return found | {"participant": outputs(root / "out")}


def group_level(derivatives):
    assert app.main([derivatives.parent / "bids", derivatives, "group", *QUICK]) == 0
    return {name: fields for name, fields in outputs(derivatives).items() if name.startswith("group")}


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
    interface = {"flags": flags(), **one_subject(scratch / "one"), "group": group_level(out)}
    for path in (path for path in out.rglob("*") if path.is_file()):
        small = path.suffix in (".json", ".tsv", ".txt", "") and path.parent.name != "records"
        if small or KEPT_IMAGES.match(path.name) or re.match("task-.*_stat-t_statmap", path.name):
            copy = target / "derivatives" / path.relative_to(out)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, copy)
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
