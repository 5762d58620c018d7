"""What ``fit`` promises its callers."""

import numpy as np
import pytest

from hmt_bids.core.geometry import grid_points
from hmt_bids.core.images import Volume
from hmt_bids.core.settings import Settings
from hmt_bids.pipeline.apply import apply
from hmt_bids.pipeline.fit import fit
from tests import blobs


def test_neither_fitting_nor_applying_changes_the_series_and_the_result_is_frozen():
    series, _ = blobs.scan(blobs.interleaved(8), blobs.swaying)
    series.data.setflags(write=False)
    fitted = fit(series, Settings())
    np.testing.assert_array_equal(apply(fitted, series).to_array(), apply(fitted, series).to_array())
    with pytest.raises(AttributeError):
        fitted.notes = ()


def test_a_mask_on_any_grid_decides_what_is_tracked():
    """The left half of this head moves, and the right half keeps still."""
    series, truth = blobs.scan(blobs.interleaved(8), blobs.swaying)
    series.data[18:] = blobs.scan(blobs.interleaved(8), blobs.still)[0].data[18:]
    fine = blobs.AFFINE @ np.diag([0.5, 0.5, 0.5, 1])
    points = grid_points(tuple(2 * np.array(blobs.SHAPE)), fine)
    right = Volume((blobs.head(points) > 500) & (points[..., 0] > 18), fine)
    fitted = fit(series, Settings(), mask=right)
    np.testing.assert_array_equal(fitted.mask.data, right.data[::2, ::2, ::2])
    assert fitted.motion.poses[..., :3].std() < 0.2 * truth.poses[..., :3].std()
