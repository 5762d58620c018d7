"""The paper's three figures, as PNG files."""

import io
from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from hmt_bids.core.acquisition import Acquisition
from hmt_bids.core.motion import SliceMotion
from hmt_bids.evaluation.detection import Roc

#: The paper shows this many slices of each trajectory.
SHOWN_EXCITATIONS = 200

# Okabe and Ito's palette
_AXIS_COLOURS = ("#d55e00", "#009e73", "#0072b2")
_METHOD_COLOURS = {
    "truth": "#000000",
    "none": "#999999",
    "v2v": "#e69f00",
    "s2v": "#009e73",
    "hmt": "#56b4e9",
    "hmt-refined": "#d55e00",
}


def trajectories(truth: SliceMotion, estimates: Mapping[str, SliceMotion], acquisition: Acquisition) -> bytes:
    """The three angles of each method over the true ones. All must be in the truth's frame."""
    leading_slices = [group[0] for group in acquisition.groups]

    def degrees(motion: SliceMotion) -> np.ndarray:
        return np.degrees(motion.poses[:, leading_slices, 3:].reshape(-1, 3)[:SHOWN_EXCITATIONS])

    figure = Figure((9, 0.7 + 1.9 * len(estimates)), layout="constrained")
    panels = figure.subplots(len(estimates), sharex=True, sharey=True, squeeze=False)[:, 0]
    for panel, (method, motion) in zip(panels, estimates.items(), strict=True):
        panel.plot(degrees(truth), color="black", linewidth=0.8, label=["truth", "_", "_"])
        for axis, angles, colour in zip("xyz", degrees(motion).T, _AXIS_COLOURS, strict=True):
            panel.plot(angles, "--", color=colour, linewidth=1.4, label=f"about {axis}")
        panel.set_title(method, loc="left")
        panel.set(ylabel="rotation (°)", xmargin=0)
    panels[-1].set_xlabel("excitation, in time order")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False)
    return _png(figure)


def distance_boxes(distances: Mapping[str, np.ndarray]) -> bytes:
    """Whiskers reach 1.5 interquartile ranges, as the paper's inner fence does. NaN is left out."""
    figure = Figure((6, 4.5), layout="constrained")
    panel = figure.subplots()
    values = [each[np.isfinite(each)] for each in distances.values()]
    drawn = panel.boxplot(
        values,
        tick_labels=list(distances),
        patch_artist=True,
        medianprops={"color": "black"},
        flierprops={"marker": "+", "markersize": 3, "alpha": 0.4},
    )
    for box, method in zip(drawn["boxes"], distances, strict=True):
        box.set_facecolor(_METHOD_COLOURS[method])
    # Methods differ a hundredfold, and an error can be exactly zero.
    panel.set_yscale("symlog", linthresh=0.01, linscale=0.3)
    panel.yaxis.set_major_formatter("{x:g}")
    panel.set(ylabel="average voxel distance of a slice (mm)", ylim=(0, None))
    panel.grid(axis="y", alpha=0.3)
    return _png(figure)


def roc_curves(curves: Mapping[str, Roc]) -> bytes:
    """Beside the whole curve, its start, where a test's threshold lies."""
    figure = Figure((10, 4.5), layout="constrained")
    whole, start = figure.subplots(1, 2, sharey=True)
    for method, roc in curves.items():
        for panel in (whole, start):
            panel.plot(
                roc.false_positive_rates,
                roc.true_positive_rates,
                "-" if method == "truth" else "--",
                color=_METHOD_COLOURS[method],
                label=f"{method} (AUC {roc.area:.3f})",
            )
    whole.set(xlabel="false positive rate", ylabel="true positive rate", xlim=(-0.01, 1), ylim=(0, 1.01))
    start.set(xlabel="false positive rate, logarithmic", xlim=(1e-4, 1), xscale="log")
    if curves:
        whole.legend(loc="lower right", frameon=False)
    else:
        figure.suptitle("No activation was planted, so there is no curve.")
    return _png(figure)


def _png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130)
    return image.getvalue()
