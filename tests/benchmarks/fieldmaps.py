"""Score the static field on real scans.

    python -m tests.benchmarks.fieldmaps [--pairs BIDS_DIR ...] [--routes BIDS_DIR] [--pyhysco PROGRAM]

``--pairs`` takes data sets of opposite ``_epi`` images. It gives their correlation after correction, and where there
are several pairs under one shim, how their fields agree. ``--routes`` takes a run with a T1w and several field maps.
"""

import argparse
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from hmt_bids.bids.headers import storage_of
from hmt_bids.bids.images import load_typical_volume, load_volume
from hmt_bids.bids.nifti import read_header
from hmt_bids.bids.raw.encoding import with_readout
from hmt_bids.bids.raw.fieldmap_checks import source_of
from hmt_bids.bids.raw.fieldmap_links import SubjectFieldmaps
from hmt_bids.bids.raw.fieldmap_scans import load_fieldmap
from hmt_bids.bids.raw.inheritance import read_metadata
from hmt_bids.bids.raw.selection import Selection
from hmt_bids.bids.raw.series import load_series
from hmt_bids.bids.raw.timing import Sidecar
from hmt_bids.core.images import Volume
from hmt_bids.core.settings import Settings
from hmt_bids.fieldmaps.pepolar import Encoded, from_pair
from hmt_bids.model.distortion import Distortion
from hmt_bids.numerics.threads import limited_to
from hmt_bids.pipeline.distortion import place_fieldmap
from hmt_bids.registration.coregistration import coregister
from hmt_bids.registration.masks import epi_brain_mask
from hmt_bids.workflows.plan import make_plan
from tests.benchmarks.common import print_header, print_row


def encoded(root, path):
    storage = storage_of(path, read_header(path), None, [])
    return Encoded(
        load_typical_volume(path), with_readout(Sidecar(path, read_metadata(root, path, [])), storage, [])
    )


def correlation(images):
    return f"{np.corrcoef([image.ravel() for image in images])[0, 1]:.3f}"


def pyhysco(program, pair):
    with tempfile.TemporaryDirectory() as scratch:
        for name, image in zip("ab", pair, strict=True):
            nib.save(nib.Nifti1Image(image.volume.data, image.volume.affine), f"{scratch}/{name}.nii.gz")
        command = [
            program,
            "a.nii.gz",
            "b.nii.gz",
            str(pair[0].encoding.axis + 1),
            "--correction",
            "jac",
            "--output_dir",
            "out",
        ]
        subprocess.run(command, cwd=scratch, check=True, capture_output=True)
        return correlation([nib.load(path).get_fdata() for path in Path(scratch).rglob("*Corrected.nii*")])


def pairs(root, program):
    print_header(
        root.name,
        "r before",
        "after",
        "PyHySCO",
        "least Jacobian",
        "size over the mean field's",
        "difference",
    )
    paths, rows, fields = sorted(root.glob("sub-*/fmap/*_epi.nii.gz")), [], []
    for both in zip(paths[::2], paths[1::2], strict=True):
        pair = [encoded(root, path) for path in both]
        fieldmap = from_pair(*pair)
        distortions = [Distortion(fieldmap.hz, each.encoding) for each in pair]
        after = [
            distortion.unwarp(each.volume.data) for distortion, each in zip(distortions, pair, strict=True)
        ]
        least = min(1 + np.diff(each.shift, axis=each.encoding.axis).min() for each in distortions)
        peer = pyhysco(program, pair) if program else "n/a"
        rows.append(
            (
                both[0].name,
                correlation([each.volume.data for each in pair]),
                correlation(after),
                peer,
                f"{least:.2f}",
            )
        )
        if not fields:
            inside = epi_brain_mask(fieldmap.magnitude)
        # Each series tunes its frequency.
        fields.append(fieldmap.hz.data[inside] - fieldmap.hz.data[inside].mean())
    mean = np.mean(fields, axis=0)
    for row, field in zip(rows, fields, strict=True):
        print_row(*row, f"{field @ mean / (mean @ mean):.2f}", f"{(field - mean).std() / mean.std():.0%}")


def routes(root):
    (run,) = make_plan(root, Selection(), Settings()).runs
    series, t1w, fields = load_series(run)[0], load_volume(run.t1w), []
    mean, candidates = Volume(series.data.mean(axis=3), series.affine), SubjectFieldmaps(root, run.subject)
    print_header(
        "route", "mutual information with the T1w", "uncorrected", "wrong polarity", "r with the first field"
    )
    for group in candidates.linked(Sidecar(run.bolds[0], run.metadata), run.bolds, []):
        source = source_of(group, run.storage, run.acquisition.phase_encoding, candidates, [])
        distortion = place_fieldmap(load_fieldmap(source), series)[0].on(mean)
        fields.append(distortion.field_hz.data[epi_brain_mask(mean)])
        opposite = replace(distortion, encoding=replace(distortion.encoding, sign=-distortion.encoding.sign))
        versions = distortion.unwarp(mean.data), mean.data, opposite.unwarp(mean.data)
        matches = (f"{coregister(Volume(each, mean.affine), t1w).information:.3f}" for each in versions)
        print_row(source.kind, *matches, correlation([fields[0], fields[-1]]))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--pairs", type=Path, nargs="+", default=[])
    parser.add_argument("--routes", type=Path)
    parser.add_argument("--pyhysco")
    arguments = parser.parse_args()
    if arguments.routes:
        routes(arguments.routes.resolve())
    for root in arguments.pairs:
        pairs(root.resolve(), arguments.pyhysco)


if __name__ == "__main__":
    with limited_to(2):
        main()
