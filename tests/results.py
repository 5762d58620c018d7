"""Results that are made up, for tests of what reads them."""

from contextlib import contextmanager
from pathlib import Path

from hmt_bids import ESTIMATOR_VERSION, __version__
from hmt_bids.bids.derivatives.folder import OutputFolder
from hmt_bids.bids.derivatives.publication import publishing
from hmt_bids.bids.derivatives.records import Part
from hmt_bids.bids.derivatives.units import Unit
from hmt_bids.confounds.run_quality import Processing, Quality, Scan
from hmt_bids.core.settings import Settings

_QUIET = {
    "method": "hmt-refined",
    "correction_level": "slice",
    "volumes": 180,
    "dummy_scans": 0,
    "mean_fd_mm": 0.1,
    "max_fd_filtered_mm": 0.4,
    "mean_within_volume_filtered_mm": 0.03,
    "max_within_volume_fd_mm": 0.2,
    "calm_fraction": 0.4,
    "minutes_remaining": {"unfiltered": {"0.5": 3.1}},
    "disturbed_volume_fraction": 0.0,
    "tsnr_before": 60.0,
    "tsnr_after": 65.0,
    "dvars_before": 2.0,
    "dvars_after": 1.8,
    "steady_minutes": 6.0,
    "usable_minutes": 5.7,
    "unrepaired_fraction": 0.05,
    "mean_residual_artifact": 0.7,
    "slice_level_gain": 0.12,
    "damage": {"empty_slices": 0, "empty_volumes": 0},
    "acquisition": Scan("sub-01_task-tap_bold.nii.gz", (64, 64, 36), (3.0, 3.0, 3.0), 2.0, 36, 36, 1),
    "processing": Processing(__version__, ESTIMATOR_VERSION, True, Settings()),
}


def quality_with(**changes):
    """That of a quiet run, in which no breathing shows."""
    fields = _QUIET | changes
    return Quality(**{"mean_fd_filtered_mm": fields["mean_fd_mm"]} | fields)


@contextmanager
def published(root, folder, stem):
    """The draft of a unit with one part."""
    with publishing(OutputFolder(root), Unit(stem)) as publication:
        yield publication.draft(Part("", "all"), Path(folder), stem)
        publication.publish()
