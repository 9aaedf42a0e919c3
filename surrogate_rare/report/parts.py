"""Plots of a system: which outputs fail, and where along an array."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter, PercentFormatter

from surrogate_rare.errors import unknown_name
from surrogate_rare.report import style
from surrogate_rare.report.style import PLAIN, NothingToPlotError, label
from surrogate_rare.result import Part, Result

MOST_PARTS = 12
MOST_BARS = 60  # components; more are drawn as a line
DECADES = 4  # shown below the system's probability


def ranked(result: Result) -> list[tuple[str, Part]]:
    return sorted(
        result.parts.items(), key=lambda item: (-item[1].share, -(item[1].probability or 0))
    )


def plot_parts(result: Result, *, ax: Axes | None = None) -> Axes:
    """Each output's own probability and interval, and its share of the system's failures."""
    style.require_result(result)
    if len(result.parts) < 2:
        raise NothingToPlotError(result, "two outputs with a threshold")
    shown = ranked(result)[:MOST_PARTS]
    ax = style.open_axes(ax)
    margin = 0.5 + max(5 - len(shown), 0) / 2
    ax.set_yticks(range(len(shown)), [label(name, longest=22) for name, _ in shown], **PLAIN)
    ax.set_ylim(len(shown) - 1 + margin, -margin)
    ends = [end for _, part in shown for end in (*(part.interval or ()), part.probability) if end]
    if not ends:  # the method saw the parts only where the whole system fails
        drawn = ax.barh(range(len(shown)), [p.share for _, p in shown], 0.6, color=style.BLUE)
        ax.bar_label(drawn, [f"{p.share:.0%}" for _, p in shown], padding=4, fontsize="small")
        ax.xaxis.set_major_formatter(PercentFormatter(1))
        ax.set_xlabel("share of the system's failures")
        return ax
    centre = result.probability or max(ends)
    low, high = max(min(*ends, centre), centre / 10**DECADES) / 2, max(*ends, centre) * 2
    low = min(low, high / 100)  # so that two powers of ten are in view
    ax.set(xscale="log", xlim=(low, high), xlabel="probability that it fails")
    ax.xaxis.set_minor_formatter(NullFormatter())
    for row, (_, part) in enumerate(shown):
        if part.interval:
            ax.hlines(row, *np.clip(part.interval, low, None), color=style.SKY, lw=5)
        if part.probability is not None:
            marker = "o" if part.probability >= low else "<"
            at = max(part.probability, low)
            ax.plot([at], [row], marker, color=style.BLUE, clip_on=False, gid="part")
    ax.plot([], [], color=style.SKY, lw=5, solid_capstyle="butt", label="95 % interval")
    if result.probability > 0:
        ax.axvline(result.probability, color=style.VERMILION, ls="--", lw=1, label="system")
    shares = ax.secondary_yaxis("right")
    shares.set_yticks(range(len(shown)), [f"{part.share:.0%}" for _, part in shown])
    shares.set_ylabel("share of the system's failures")
    style.add_legend(ax)
    return ax


def arrays(result: Result) -> list[str]:
    """The arrays in which failure was seen, by share."""
    return [name for name, part in ranked(result) if part.locations is not None and part.share]


def plot_locations(result: Result, output: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Where along an array failure happens. By default, the array with the largest share."""
    style.require_result(result)
    if output is not None and output not in result.parts:
        raise unknown_name("output", output, result.parts)
    if not (found := [name for name in arrays(result) if output in (None, name)]):
        raise NothingToPlotError(result, f"failures along {output or 'an array'}")
    shares = result.parts[found[0]].locations
    assert shares is not None
    ax = style.open_axes(ax)
    if len(shares) <= MOST_BARS:
        ax.bar(range(len(shares)), shares, color=style.BLUE)
    else:  # a line, since a bar narrower than a pixel would vanish
        ax.plot(shares, color=style.BLUE, lw=1)
    peak = int(shares.argmax())
    ax.plot([peak], [shares[peak]], "v", color=style.VERMILION, label=f"most often at [{peak}]")
    ax.locator_params("x", integer=True)
    ax.set_ylim(0, 1.1 * shares[peak])
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set_xlabel(f"component of {label(found[0])}, from 0", **PLAIN)
    ax.set_ylabel("share of the system's failures")
    style.add_legend(ax)
    return ax
