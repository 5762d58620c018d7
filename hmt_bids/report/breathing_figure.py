"""The spectrum of the poses, with the band that was taken for breathing."""

from matplotlib.figure import Figure

from hmt_bids.core.motion import Breathing
from hmt_bids.report.drawing import AFTER, BEFORE, WIDTH_IN, picture

_SHOWN_PER_MIN = (3, 90)


@picture
def draw_spectrum(breathing: Breathing) -> Figure:
    figure = Figure((WIDTH_IN, 2.3))
    axes = figure.add_axes((0.085, 0.2, 0.905, 0.75), xlabel="cycles a minute", ylabel="mm² per Hz")
    per_min = 60 * breathing.frequencies_hz
    shown = (per_min >= _SHOWN_PER_MIN[0]) & (per_min <= _SHOWN_PER_MIN[1])
    axes.semilogy(per_min[shown], breathing.density[shown].clip(1e-12), color=AFTER, linewidth=1.2)
    if breathing.band_hz and breathing.rate_hz:
        low, high = breathing.band_hz
        axes.axvspan(
            60 * low, 60 * high, color=BEFORE, alpha=0.25, linewidth=0, label="the band that was removed"
        )
        axes.axvline(60 * breathing.rate_hz, color=BEFORE, label="the rate of breathing")
        axes.legend(loc="upper right")
    return figure
