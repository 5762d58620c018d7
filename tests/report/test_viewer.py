"""The viewer, driven in a browser."""

from pathlib import Path

import nibabel as nib
import numpy as np

from hmt_bids.activation.contrasts import Contrast
from hmt_bids.activation.maps import ContrastMaps
from hmt_bids.activation.thresholds import Thresholds
from hmt_bids.bids.derivatives.statmaps import MapWriter
from hmt_bids.core.geometry import grid_points
from hmt_bids.core.images import Volume
from hmt_bids.report import page
from hmt_bids.report.contrasts import Background, contrast_views
from hmt_bids.report.overlays import draw_normalisation
from tests.report.browser import look_at
from tests.results import published

TEMPLATE = """{% extends "base.html" %}{% import "parts.html" as parts with context %}{% block title %}x{% endblock %}
{% block content %}<section id="summary">{{ parts.contrasts(views) }}
{% call parts.picture(rows, "Rows", 2) %}Two{% endcall %}</section>{% endblock %}"""
QUESTION = """
    const [, coronal, axial] = all("canvas"), place = () => all(".place")[0].value;
    const columns = (canvas, test) => {
      const { data, width } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height), found = [];
      for (let n = 0; n < data.length; n += 4) if (test(...data.slice(n, n + 3))) found.push(n / 4 % width / width);
      return found.length ? found.reduce((a, b) => a + b) / found.length : null;
    };
    const warm = (r, g, b) => r - b > 100, cold = (r, g, b) => b - r > 60, white = (...rgb) => Math.min(...rgb) > 245;
    const set = (input, value) => { input.value = value; input.dispatchEvent(new Event("input")); };
    const seen = { start: place(), warm: columns(coronal, warm), marker: columns(axial, white) };
    all(".peaks tr:not(.minor)")[2].click();
    Object.assign(seen, { second: place(), cold: columns(axial, cold) });
    set(all("[name=threshold]")[0], 6);
    Object.assign(seen, { raised: columns(axial, cold), level: all(".level")[0].value });
    set(all(".panels input")[2], 0);
    seen.scrolled = columns(axial, warm);
    const frame = all(".frame")[0], height = frame.offsetHeight;
    all("[data-rows]")[0].click();
    return { ...seen, flicker: [frame.offsetHeight / height, frame.getAnimations({ subtree: true }).length] };
"""


def test_left_is_left_and_the_table_the_threshold_and_the_slices_move_the_map(tmp_path):
    affine = nib.affines.from_matvec([[0, -3, 0], [3, 0, 0], [0, 0, 3]], [60, -60, -60])
    points = grid_points((41, 41, 41), affine)

    def ball(centre, radius):
        return np.linalg.norm(points - centre, axis=-1) < radius

    brain = Volume(ball(0, 55), affine)
    image = Volume(brain.data * (1.0 + ball([-30, -30, 0], 8)), affine)
    effect = 7.0 * ball([-30, 0, 0], 9) - 4 * ball([30, 9, 21], 9)
    effect[ball([-30, 0, 0], 1)], effect[ball([30, 9, 21], 1)] = 8.05, -5.05
    with published(tmp_path, "", "x") as draft:
        maps = ContrastMaps(Contrast("go", "go", {"go": 1}), effect, 1.0 * brain.data, 10**7)
        writer = MapWriter(draft, "x", maps, {}, "T1w", affine, regions=lambda at: {"a": ["007"] * len(at)})
        writer.write_estimates()
        writer.write_fdr_clusters(Thresholds(3.0, 5.0, 1000))
    views = contrast_views(tmp_path, "x", Background("T1w", image, brain))
    template = page._environment().from_string(TEMPLATE)
    Path(tmp_path, "x.html").write_text(
        page.render(template, views=views, rows=draw_normalisation(image, image, brain))
    )

    shown = look_at(tmp_path / "x.html", QUESTION)
    seen = shown["answer"]
    assert (seen["start"], seen["second"]) == ("-30, 0, 0 mm: z = 8.0", "30, 9, 21 mm: z = -5.0")
    np.testing.assert_allclose(
        [seen[key] for key in ("warm", "marker", "scrolled", "cold")], [0.27] * 3 + [0.73], atol=0.03
    )
    assert (seen["raised"], seen["level"]) == (None, "|z| ≥ 6.0, uncorrected")
    np.testing.assert_allclose(seen["flicker"], [0.5, 1], atol=0.01)
    assert "007" in shown["text"]
