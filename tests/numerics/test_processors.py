"""The kernels on a processor without AVX2 or fused multiply-adds, against this one. Only rounding may differ."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from hmt_bids.core.geometry import MM_AND_DEGREE, grid_points
from hmt_bids.core.images import Volume
from hmt_bids.core.settings import Settings
from hmt_bids.pipeline.apply import apply
from hmt_bids.pipeline.fit import fit
from hmt_bids.registration.similarity import Samples, Target, similarity
from tests import blobs

SCRIPT = """
import sys, numpy
from hmt_bids.numerics.splines import tricubic
from tests.numerics.test_processors import results
numpy.savez(sys.argv[1], **results())
code = tricubic.inspect_asm(tricubic.signatures[0])
assert "mulps" in code and "ymm" not in code and "vfmadd" not in code
"""


def results():
    """Of a head whose image bends as it nods, so that the field's kernels have work too."""
    acquisition = blobs.interleaved(24)
    pitch = blobs.swaying(acquisition.volume_onsets_s[:, None] + 0.7)[:, 3]

    def bent(points, volume):
        return blobs.head(points + np.multiply.outer(0.01 * pitch[volume] * points[..., 1], [0, 1, 0]))

    series, truth = blobs.scan(acquisition, blobs.swaying, tissue=bent)
    fitted = fit(series, Settings())
    motion, model = fitted.motion, fitted.model
    assert motion.slice_level and model.field_change.present
    samples = Samples.of(
        grid_points(blobs.SHAPE, blobs.AFFINE).reshape(-1, 3), series.data[..., 0].ravel(), 0, 1400
    )
    target = Target.of(Volume(series.data[..., 1], blobs.AFFINE), 0, 1400)
    return {
        "mm_deg": motion.poses / MM_AND_DEGREE,
        "series": apply(fitted, series).to_array(),
        "similarity": similarity(target, samples, truth.boldref_from_scanner[0]),
    }


@pytest.mark.skipif(platform.machine() != "x86_64", reason="AVX2 is x86's")
@pytest.mark.slow
def test_a_processor_without_avx2_gives_the_same_results(tmp_path):
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", SCRIPT, tmp_path / "plain.npz"]
    subprocess.run(command, cwd=Path(__file__).parents[2], env=os.environ | plain, check=True)
    there, here = np.load(tmp_path / "plain.npz"), results()
    np.testing.assert_allclose(there["mm_deg"], here["mm_deg"], atol=2e-3)
    np.testing.assert_allclose(there["similarity"], here["similarity"], atol=1e-4)
    assert np.std(there["series"] - here["series"]) < 0.1  # a hundredth of the noise
