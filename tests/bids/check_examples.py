"""Check discovery, metadata and events on a checkout of bids-standard/bids-examples.

    python tests/bids/check_examples.py CHECKOUT

The examples' images are empty files, so this covers all but the pixels. Runs are compared with a plain
search, sidecars with pybids' full index, and events with that index and pandas.
"""

import argparse
import math
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from bids import BIDSLayout

from hmt_bids.bids.headers import Storage
from hmt_bids.bids.raw import discovery, inheritance, timing
from hmt_bids.bids.raw.events import UNNAMED_CONDITION, read_events
from hmt_bids.bids.raw.selection import Selection
from hmt_bids.core.errors import HmtError, NotBidsError


def expected_events_file(layout, bold):
    """Of the events files whose entities the run shares, the one with the most."""
    own = layout.get_file(str(bold)).get_entities(metadata=False) | {"suffix": "events", "extension": ".tsv"}
    files = layout.get(suffix="events", extension=".tsv", task=own["task"], subject=[own["subject"], None])
    fitting = [file for file in files if file.get_entities(metadata=False).items() <= own.items()]
    return Path(max(fitting, key=lambda file: len(file.path)).path) if fitting else None


def expected_events(path):
    if not path.read_text().strip():
        return []
    table = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False, na_values=["n/a", ""])
    if "trial_type" not in table or table.trial_type.isna().all():
        table["trial_type"] = UNNAMED_CONDITION
    table = table.astype({"onset": float, "duration": float})
    table = table.filter(["onset", "duration", "trial_type", "modulation"]).drop_duplicates()
    table = table.fillna({"duration": 0})
    table = table.dropna(subset=["onset", "trial_type"]).query("duration >= 0 and onset + duration >= -32")
    return list(zip(table.onset, table.duration, table.trial_type.str.strip(), strict=True))


def check_run(root, layout, source):
    """Facts to count about the run. A disagreement raises AssertionError."""
    discovery.check_names(root, source, validate=True)
    bold = source.bolds[0]
    metadata = inheritance.read_metadata(root, bold, [])
    assert metadata == dict(layout.get_metadata(str(bold))), "the metadata differ"

    path = inheritance.find_events(root, bold)
    assert path == expected_events_file(layout, bold), f"the events came from {path}"
    events = path and read_events(path, math.inf, [])
    rows = list(zip(events.onsets_s, events.durations_s, events.conditions, strict=True)) if events else []
    assert rows == (expected_events(path) if path else []), "the events differ"

    # With no image to ask, the sidecar's own lists give the numbers of slices and volumes.
    n_slices = len(metadata.get("SliceTiming") or range(30))
    n_volumes = len(metadata.get("VolumeTiming") or range(100))
    storage = Storage((64, 64, n_slices), n_volumes, np.eye(4), 1, (None,) * 3, (0, 1, 2), (False,) * 3)
    acquisition = timing.read_acquisition(timing.Sidecar(bold, metadata), storage, None, [])
    return Counter(runs=1, timed=int(acquisition.has_slice_times), with_events=int(bool(events)))


def check_dataset(root):
    counts, found, refusals = Counter(), set(), Counter()
    layout = BIDSLayout(root, validate=False)
    for subject in discovery.list_subjects(root):
        files = discovery.find_subject_files(root, subject, Selection())
        assert bool(files.t1ws) == any(root.glob(f"sub-{subject}/**/anat/*_T1w.nii*")), f"T1w of {subject}"
        for source in files.sources:
            found.update(source.bolds)
            try:
                counts += check_run(root, layout, source)
            except HmtError as error:
                refusals[str(error).partition(": ")[2]] += 1
            except AssertionError as error:
                raise AssertionError(f"{source.stem}: {error}") from None
    assert found == set(root.glob("sub-*/**/*_bold.nii*")), "the runs differ"
    print(f"{root.name}: {dict(counts)}", *(f"  {n} refused: {why}" for why, n in refusals.items()), sep="\n")
    return counts + Counter(datasets=1, refused=refusals.total())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("checkout", type=Path)
    total = Counter()
    for root in sorted(parser.parse_args().checkout.resolve().iterdir()):
        if any(root.glob("sub-*/**/*_bold.nii*")):
            try:
                discovery.check_dataset(root, validate=True)
                total += check_dataset(root)
            except NotBidsError:
                print(f"{root.name}: not a raw data set")
            except AssertionError as error:
                total["wrong"] += 1
                print(f"{root.name}: WRONG: {error}")
    print(f"In all: {dict(total)}")
    return 1 if total["wrong"] or not total["runs"] else 0


if __name__ == "__main__":
    sys.exit(main())
