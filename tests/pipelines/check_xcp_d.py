"""XCP-D's own collectors on our output. Run it with the Python that has XCP-D, and without a network.

unshare -rn XCP_D_PYTHON tests/pipelines/check_xcp_d.py OUTPUT_DIR SUBJECT
"""

import sys
from pathlib import Path

import pandas as pd
import yaml
from bids.layout import BIDSLayout, Query
from xcp_d.data import load
from xcp_d.utils import bids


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
    print(f"XCP-D has all that it needs for {len(found['bold'])} runs.")


if __name__ == "__main__":
    main(*sys.argv[1:])
