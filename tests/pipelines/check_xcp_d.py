"""XCP-D's own collectors and regression on our output. Run it with the Python that has XCP-D, and without a network.

unshare -rn XCP_D_PYTHON tests/pipelines/check_xcp_d.py OUTPUT_DIR SUBJECT

OUTPUT_DIR was made with --denoise, in a space that XCP-D takes.
"""

import json
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import yaml
from bids.layout import BIDSLayout, Query
from xcp_d.data import load
from xcp_d.interfaces.censoring import GenerateConfounds
from xcp_d.utils import bids
from xcp_d.utils.utils import denoise_with_nilearn

OURS = Path(__file__).parents[2] / "docs/xcp_d_confounds.yml"


def check_recommended(bold, layout, output_dir):
    """XCP-D, given our settings, takes the recommended columns, and comes to the series of --denoise."""
    wanted = yaml.safe_load(OURS.read_text())
    files = bids.collect_confounds(bold, layout, None, wanted)
    table = files["preproc_confounds"]["file"]
    quality = json.loads(Path(table.replace("confounds_timeseries.tsv", "quality_metrics.json")).read_text())
    with tempfile.TemporaryDirectory() as scratch:
        made = GenerateConfounds(
            in_file=bold,
            confounds_config=wanted,
            confounds_files=files,
            TR=nib.load(bold).header.get_zooms()[3].item(),
            dataset_links={"preprocessed": output_dir},
            out_dir=scratch,
            motion_filter_type=None,
            motion_filter_order=None,
            band_stop_min=None,
            band_stop_max=None,
        ).run(cwd=scratch)
        confounds = pd.read_table(made.outputs.confounds_tsv)
    dummies = [name for name in quality["recommended_confounds"] if name.startswith("non_steady")]
    assert set(confounds) == set(quality["recommended_confounds"]) - set(dummies), list(confounds)
    mask = nib.load(bold.replace("preproc_bold", "brain_mask")).get_fdata() > 0
    steady, paths = slice(len(dummies), None), (bold, bold.replace("desc-preproc", "desc-denoised"))
    given, ours = (nib.load(path).get_fdata()[mask][::200, steady].T for path in paths)
    theirs = denoise_with_nilearn(given, confounds[steady], None, np.ones(len(given), bool), 0, 0, 2, 1.0, 1)
    agreement = np.median([np.corrcoef(a, b)[0, 1] for a, b in zip(ours.T, theirs.T, strict=True)])
    print(f"With {confounds.shape[1]} columns, its series correlates {agreement:.3f} with ours.")
    assert agreement > 0.95


def main(output_dir, subject):
    layout = BIDSLayout(
        output_dir, validate=False, config=["bids", "derivatives", str(load("xcp_d_bids_config2.json"))]
    )
    found = bids.collect_data(layout, "fmriprep", subject, None, "nifti", Query.NONE, None)
    print(yaml.dump(found))
    for bold in found["bold"]:
        files = bids.collect_run_data(layout, bold, "nifti", bids.get_entity(bold, "space"))
        print(*(Path(files[key]).name for key in ("motion_file", "boldref", "boldmask")), sep="\n")
        for name in ("36P", "24P"):
            wanted = yaml.safe_load(load(f"nuisance/{name}.yml").read_text())
            for key, entry in bids.collect_confounds(bold, layout, None, wanted).items():
                assert set(wanted["confounds"][key]["columns"]) <= set(pd.read_csv(entry["file"], sep="\t"))
        check_recommended(bold, layout, output_dir)
    print(f"XCP-D has all that it needs for {len(found['bold'])} runs.")


if __name__ == "__main__":
    main(*sys.argv[1:])
