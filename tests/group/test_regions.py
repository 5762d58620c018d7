"""The table of effects by subject, region and contrast."""

from itertools import combinations

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import stats

from hmt_bids.anatomy.template import STANDARD_AFFINE, STANDARD_SHAPE
from hmt_bids.bids.derivatives.writers import write_table
from hmt_bids.cli.app import main
from hmt_bids.group import level
from hmt_bids.report.group import group_page
from tests.datasets import write
from tests.group.derivatives import ACTIVE, CONTRAST, ELSEWHERE, MAPS, add_run
from tests.report.browser import look_at

STEM = "task-tap_space-MNI152NLin2009aSym_atlas-a"


def test_the_regions_have_the_means_of_the_subjects_maps_and_their_tests(root, monkeypatch):
    labels = np.zeros(STANDARD_SHAPE, np.int16)
    labels[ACTIVE], labels[ELSEWHERE], labels[43:50, 50:54, 42:46] = 1, 2, 3
    atlas = write(root / "a.nii", nib.Nifti1Image(labels, STANDARD_AFFINE))
    write(root / "a.tsv", "index\tname\n1\thand\n2\t$x^$\n3\tmostly unscanned\n")
    model, means = {"EventPeak": {CONTRAST.name: 0.2}}, []
    for number in range(8):
        effect = add_run(root, str(number), elsewhere=3 * (number % 2), model=model)
        means.append([effect[labels == label].mean() for label in (1, 2)])
        course = {
            "region": ["hand"] * 2,
            "trial_type": ["go"] * 2,
            "time": [0, 2],
            "percent_signal_change": [0, number],
        }
        write_table(
            root / f"sub-{number}/func/sub-{number}_task-tap_run-1{STEM[8:]}_stat-fir_regions.tsv", course
        )
    write(
        root / "raw/participants.tsv",
        "participant_id\tgroup\n" + "".join(f"sub-{n}\t{'ab'[n % 2]}\n" for n in range(8)),
    )
    means = np.array(means)
    monkeypatch.setattr(level, "group_page", group_page)
    flags = ["--atlas", f"a={atlas}", "--covariates", "group", "--permutations", "200"]
    assert main([root / "raw", root, "group", *flags]) == 0 and list(root.glob(f"group/{MAPS}*"))

    table, tested, courses = (
        pd.read_csv(root / f"group/{STEM}_{ending}_regions.tsv", sep="\t")
        for ending in ("stat-effect", "term-group_stat-t", "stat-fir")
    )
    assert list(table) == ["participant_id", "region", "contrast", "effect", "percent_signal_change"]
    np.testing.assert_allclose(table.effect.to_numpy().reshape(8, 3), np.c_[means, [np.nan] * 8], atol=1e-5)
    np.testing.assert_allclose(table.percent_signal_change, 0.2 * table.effect, atol=1e-6)
    np.testing.assert_allclose(tested.t, stats.ttest_ind(means[1::2], means[::2]).statistic, rtol=1e-4)
    halves = (np.isin(range(8), each) for each in combinations(range(8), 4))
    null = np.array([np.abs(stats.ttest_ind(means[half], means[~half]).statistic).max() for half in halves])
    np.testing.assert_allclose(tested.p_fwe, [np.mean(null >= abs(t) - 1e-3) for t in tested.t], atol=0.05)
    np.testing.assert_allclose(courses.iloc[1, 3:].astype(float), [3.5, stats.sem(range(8)), 8])
    page = look_at(root / "group.html")
    assert "Regions" in page["headings"] and all(page["image_widths"])
