"""The viewer, driven in a browser."""

import base64
import io
from pathlib import Path

import nibabel as nib
import numpy as np
from PIL import Image
from scipy import ndimage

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


def write_page(folder, effect, tested, brain, image):
    with published(folder, "", "x") as draft:
        maps = ContrastMaps(Contrast("go", "go", {"left": -1, "right": 1}), effect, 1.0 * tested, 10**7)
        writer = MapWriter(
            draft, "x", maps, {}, "T1w", brain.affine, regions=lambda at: {"a": ["007"] * len(at)}
        )
        writer.write_estimates()
        writer.write_fdr_clusters(Thresholds(3.0, 5.0, 1000))
    views = contrast_views(folder, "x", Background("T1w", image, brain))
    template = page._environment().from_string(TEMPLATE)
    Path(folder, "x.html").write_text(
        page.render(template, views=views, rows=draw_normalisation(image, image, brain))
    )


def test_every_row_has_the_viewers_value_and_place_and_the_edge_of_a_slab_shows(tmp_path):
    affine = nib.affines.from_matvec(np.diag([1.2, 1.0, 1.5]), [-30.5, -30.5, -30])
    points = grid_points((50, 60, 40), affine)
    brain = Volume(np.linalg.norm(points, axis=-1) < 28, affine)
    tested = brain.data & (points[..., 2] > -10)
    effect = (
        9 * ndimage.gaussian_filter(np.random.default_rng(1).normal(size=tested.shape), 1.2) / 0.11 * tested
    )
    write_page(
        tmp_path,
        np.where(effect < 0, 1.2 * effect, effect).clip(-36, 25),
        tested,
        brain,
        Volume(1.0 * brain.data, affine),
    )
    question = """
        const place = () => all(".place")[0].value, start = place(), axial = all("canvas")[2];
        const rows = all(".peaks tr").slice(1).map((row) => {
          row.click();
          return [`${row.cells[2].innerText} mm: z = ${row.cells[3].innerText}`.replaceAll("−", "-"), place()];
        });
        const wheel = new WheelEvent("wheel", { deltaY: 1, bubbles: true, cancelable: true });
        all(".peaks td")[0].dispatchEvent(wheel);
        const scrolled = wheel.defaultPrevented && place() !== rows.at(-1)[1];
        const grays = [0, -15].map((mm) => {
          all(".panels input").forEach((input, axis) => { input.value = axis < 2 ? 0 : mm; input.oninput(); });
          const { data } = axial.getContext("2d").getImageData(axial.width / 2 - 20, axial.height / 2 + 3, 15, 15);
          return Math.max(...data.filter((_, n) => n % 4 < 3));
        });
        let saved;
        HTMLAnchorElement.prototype.click = function () { saved = [this.download, this.href]; };
        all(".save")[0].click();
        all("details").forEach((part) => { part.open = false; });
        dispatchEvent(new Event("beforeprint"));
        return { start, rows, scrolled, grays, below: place(), saved, closed: all("details:not([open])").length };
    """
    shown = look_at(tmp_path / "x.html", question)
    seen = shown["answer"]
    table, viewer = zip(*seen["rows"], strict=True)
    assert len(table) > 10 and viewer == table and seen["start"] == table[0] and "z = -" in table[0]
    assert seen["below"] == "0, 0, -15 mm: not covered" and seen["grays"][1] < 0.6 * seen["grays"][0]
    assert seen["scrolled"] and seen["closed"] == 0 and "right − left" in shown["text"]
    name, address = seen["saved"]
    assert name == "x_space-T1w_contrast-go.png"
    assert Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2]))).width > 800


def test_left_is_left_and_the_table_the_threshold_and_the_slices_move_the_map(tmp_path):
    affine = nib.affines.from_matvec([[0, -3, 0], [3, 0, 0], [0, 0, 3]], [60, -60, -60])
    points = grid_points((41, 41, 41), affine)

    def ball(centre, radius):
        return np.linalg.norm(points - centre, axis=-1) < radius

    brain = Volume(ball(0, 55), affine)
    image = Volume(brain.data * (1.0 + ball([-30, -30, 0], 8)), affine)
    effect = 7.0 * ball([-30, 0, 0], 9) - 4 * ball([30, 9, 21], 9)
    effect[ball([-30, 0, 0], 1)], effect[ball([30, 9, 21], 1)] = 8.0, -5.0
    write_page(tmp_path, effect, brain.data, brain, image)

    shown = look_at(tmp_path / "x.html", QUESTION)
    seen = shown["answer"]
    assert (seen["start"], seen["second"]) == ("-30, 0, 0 mm: z = 8.0", "30, 9, 21 mm: z = -5.0")
    np.testing.assert_allclose(
        [seen[key] for key in ("warm", "marker", "scrolled", "cold")], [0.27] * 3 + [0.73], atol=0.03
    )
    assert (seen["raised"], seen["level"]) == (None, "|z| ≥ 6.0, uncorrected")
    np.testing.assert_allclose(seen["flicker"], [0.5, 1], atol=0.01)
    assert "007" in shown["text"]
