"""The plots of a comparison. Each draws on a figure that `Page.figure` hands it."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tpm.report.styles import bar_style, line_styles
from tpm.report.tables import format_duration
from tpm.units import format_rate
from tpm.workload import Run
from tpm.workload.results import SIZE_CLASSES

Runs = Mapping[str, Sequence[Run]]
"""By scheme."""

_CDF_POINTS = 200


def draw_bars(
    figure: Figure,
    values: Mapping[str, float | None],
    label: str,
    write: Callable[[float], str],
    margins: Mapping[str, float | None] | None = None,
) -> None:
    """A bar for each scheme that has a value. `write` is how the table writes these values."""
    axes = figure.add_subplot()
    known = {scheme: value for scheme, value in values.items() if value is not None}
    for row, (scheme, value) in enumerate(known.items()):
        margin = (margins or {}).get(scheme)
        margin = margin if margin and margin > value / 1e6 else None
        bar = axes.barh(row, value, xerr=margin, height=0.65, **bar_style(scheme))
        text = write(value) + (f" ± {write(margin)}" if margin else "")
        axes.bar_label(bar, [text], padding=4)
    axes.set_yticks(range(len(known)), known)
    axes.invert_yaxis()
    axes.margins(x=0.2 if any((margins or {}).values()) else 0.1)
    axes.set(xlabel=label, xlim=(0, None))
    axes.xaxis.set_major_formatter(lambda value, _: write(value) if value else "0")


def draw_timelines(figure: Figure, runs: Runs) -> None:
    """The mean over seeds. A run that has ended carries nothing."""
    axes = figure.add_subplot()
    styles = line_styles(runs)
    for scheme, seeds in runs.items():
        timelines = [np.array(run.timeline) for run in seeds if run.timeline]
        if timelines:
            times_s = max(timelines, key=lambda timeline: timeline[-1, 0])[:, 0]
            rates = [np.interp(times_s, t[:, 0], t[:, 1], right=np.nan) for t in timelines]
            # Runs of one length end a moment apart, which is no reason for a dip.
            ended = [times_s > 1.02 * timeline[-1, 0] for timeline in timelines]
            filled = np.where(ended, 0.0, rates)
            axes.plot(times_s, np.nanmean(filled, axis=0), label=scheme, **styles[scheme])
    axes.set(xlabel="seconds", ylabel="throughput of all flows", xlim=(0, None))
    axes.set_ylim(0, 1.04 * axes.get_ylim()[1])
    axes.yaxis.set_major_formatter(lambda rate_bps, _: format_rate(rate_bps))
    _legend(figure, [axes])


def draw_completion_times(figure: Figure, runs: Runs) -> None:
    """A CDF for each class of size, over all seeds."""
    times_s: dict[str, dict[str, list[float]]] = {name: {} for name in SIZE_CLASSES}
    for scheme, seeds in runs.items():
        for outcome in (outcome for run in seeds for outcome in run.outcomes):
            if outcome.fct_s:
                times_s[outcome.size_class].setdefault(scheme, []).append(outcome.fct_s)
    classes = [name for name in times_s if times_s[name]]
    panels = list(figure.subplots(1, len(classes), sharey=True, squeeze=False).flat)
    styles = line_styles(runs)
    shares = np.linspace(0, 1, _CDF_POINTS + 1)
    for axes, name in zip(panels, classes, strict=True):
        for scheme in runs:
            if times := times_s[name].get(scheme):
                steps = np.quantile(times, shares, method="inverted_cdf")
                axes.step(steps, shares, where="post", label=scheme, **styles[scheme])
        axes.set(title=f"{name} transfers", xscale="log", xlabel="completion time")
        axes.xaxis.set_major_formatter(_duration_tick)
        narrow = math.log10(axes.get_xlim()[1] / axes.get_xlim()[0]) < 1
        axes.xaxis.set_minor_formatter(_duration_tick if narrow else "")
        axes.tick_params("x", which="both", labelrotation=45)
    panels[0].set_ylabel("share of transfers")
    _legend(figure, panels)


def _duration_tick(seconds: float, _: int) -> str:
    return format_duration(seconds)


def _legend(figure: Figure, panels: Sequence[Axes]) -> None:
    lines = {str(line.get_label()): line for axes in panels for line in axes.get_lines()}
    figure.legend(lines.values(), lines.keys(), loc="outside right upper", handlelength=2.6)
