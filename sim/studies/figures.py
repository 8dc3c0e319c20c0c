"""Draws the paper's six result figures. Each states its own headline numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lockfeed.sim.studies.cases import NEAR, PERIODS, Series, select
from lockfeed.sim.studies.closed_loop import VERTEX

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_STYLES: dict[str, dict[str, Any]] = {
    "lif1": {"label": "LiF-I", "color": "#bbbbbb"},
    "lif2": {"label": "LiF-II", "color": "#0072b2"},
    "auto": {"label": "auto", "color": "#d55e00"},
    "auto-adaptive": {"label": "auto, adaptive", "color": "#cc79a7"},
    "epsilon-first": {"label": "ε-first", "color": "#555555", "linestyle": "--"},
    "bts": {"label": "Bootstrap Thompson", "color": "#009e73", "linestyle": "--"},
}
_HIGH_GAIN_COLOUR = "#009e73"
_OPTIMUM: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1, "zorder": 3}
_BANDS = "bands hold 95 % of the runs"
_STEP = "step t"


def _panels(title: str, rows: int, columns: int, height: float, **sharing: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(9, height), layout="constrained")
    figure.suptitle(title)
    panels = figure.subplots(rows, columns, squeeze=False, **sharing)
    for axes in panels.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
        axes.margins(x=0)
    return figure, panels


def _style(series: Series, note: str = "") -> dict[str, Any]:
    style = _STYLES[str(series.labels["method"])]
    return style | {"label": style["label"] + note, "linewidth": 1.4}


def _band(axes: Axes, series: Series, middle: str, style: dict[str, Any], about: Any = 0) -> None:
    t, low, high = (series.columns[name] for name in ("t", "low", "high"))
    axes.fill_between(t, low - about, high - about, color=style["color"], alpha=0.18, linewidth=0)
    axes.plot(t, series.columns[middle] - about, **style)


def _tuning_grid(series: Sequence[Series], key: str, symbol: str, title: str) -> Figure:
    rows = list(dict.fromkeys(one.labels[key] for one in series if key in one.labels))
    figure, panels = _panels(title, len(rows), len(PERIODS), 8, sharex=True, sharey=True)
    for value, row in zip(rows, panels, strict=True):
        for period, axes in zip(PERIODS, row, strict=True):
            axes.set_title(f"{symbol} = {value:g}, T = {period}", fontsize="medium")
            for one in select(series, **{key: value, "period": period}):
                _trace(axes, one)
            axes.axhline(VERTEX, label="optimum", **_OPTIMUM)
            axes.set(xscale="log", xlim=(4, 10_000), ylim=(-12, 18), yticks=[-5, 5, 15])
            axes.minorticks_off()
        row[0].set_ylabel("setpoint x₀")
    for axes in panels[-1]:
        axes.set_xlabel(_STEP)
    figure.legend(
        *panels[-1, -1].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def _trace(axes: Axes, series: Series) -> None:
    t, x0, style = series.columns["t"], series.columns["x0"], _style(series)
    if series.labels["method"] == "lif1":
        # Wide, so that it shows where LiF-II lies on top of it.
        style |= {"linewidth": 3, "drawstyle": "steps-post"}
    axes.plot(t, x0, **style)
    if not abs(x0[-1]) < 100:
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1.5}
        place = (0.98, 0.04 + 0.14 * len(axes.texts))
        axes.annotate(f"{style['label']} diverges", place, xycoords="axes fraction", ha="right", bbox=box)


def gain_figure(series: Sequence[Series]) -> Figure:
    return _tuning_grid(series, "gain", "γ", "Study 1: gain γ and period T, with A = 1 and no noise")


def amplitude_figure(series: Sequence[Series]) -> Figure:
    return _tuning_grid(
        series, "amplitude", "A", "Study 1: amplitude A and period T, with γ = 0.1 and no noise"
    )


def noise_figure(series: Sequence[Series]) -> Figure:
    figure, panels = _panels(f"Study 2: noise. Lines are means; {_BANDS}", 2, 2, 6, sharex=True, sharey=True)
    for variance, axes in zip(
        dict.fromkeys(one.labels["variance"] for one in series), panels.flat, strict=True
    ):
        for one in select(series, variance=variance):
            mean, std = one.columns["mean"][-1], one.columns["std"][-1]
            _band(axes, one, "mean", _style(one, f": ends at {mean:.2f} ± {std:.3f}"))
        axes.axhline(VERTEX, **_OPTIMUM)
        axes.set(title=f"σ² = {variance:,}", xlabel=_STEP, ylabel="setpoint x₀", ylim=(-8, 12))
        axes.label_outer()
        axes.legend(loc="lower right")
    return figure


def drift_figure(series: Sequence[Series]) -> Figure:
    figure, panels = _panels(f"Study 3: a moving optimum. Lines are means; {_BANDS}", 3, 1, 8.5)
    landscape, path, error = panels.flat
    t, optimum = series[0].columns["t"], series[0].columns["optimum"]
    x = np.linspace(-10, 40, 400)
    for shade, vertex in zip(np.linspace(0.85, 0.35, 11), optimum[t % 1000 == 0], strict=True):
        landscape.plot(x, -2 * (x - vertex) ** 2, color=str(shade), linewidth=0.8)
    for one in series:
        mean = one.columns["mean"]
        landscape.plot(mean, -2 * (mean - optimum) ** 2, **_style(one))
        _band(path, one, "mean", _style(one))
        lag = np.mean((optimum - mean)[t > 5000])
        _band(error, one, "mean", _style(one, f": mean offset {abs(lag):.3f} after t = 5000"), about=optimum)
    path.plot(t, optimum, label="optimum", **_OPTIMUM)
    error.axhline(0, **_OPTIMUM)
    landscape.set(xlabel="x", ylabel="f(x, t), every 1000 steps", ylim=(-400, 20))
    path.set(xlabel=_STEP, ylabel="setpoint x₀")
    error.set(xlabel=_STEP, ylabel="x₀ − optimum", ylim=(-3, 1))
    path.legend(loc="lower right")
    error.legend(loc="lower right")
    return figure


def pricing_figure(series: Sequence[Series]) -> Figure:
    title = f"Study 4: pricing. Lines are medians; {_BANDS}"
    figure, panels = _panels(title, 2, 2, 6.5, sharex=True, sharey="row", height_ratios=[3, 2])
    for start, (path, share) in zip((4, 15), panels.T, strict=True):
        for one in select(series, start=start):
            t, near, gain = one.columns["t"], 100 * one.columns["near"], one.labels.get("gain")
            style = _style(one, f", γ = {gain:g}" if gain else "")
            if gain == 1:
                style["color"] = _HIGH_GAIN_COLOUR
            _band(path, one, "median", style | {"label": f"{style['label']}: {near[t == 6000][0]:.0f} %"})
            share.plot(t, near, **style)
        path.axhline(series[0].columns["optimum"][0], **_OPTIMUM)
        path.set(title=f"from x₀ = {start}", ylabel="price x₀", ylim=(0, 20))
        path.legend(
            title=f"within {NEAR} at t = 6000",
            loc="upper right" if start == 4 else "lower right",
            fontsize="small",
            title_fontsize="small",
        )
        share.axvline(6000, **_OPTIMUM)
        share.set(xlabel=_STEP, ylabel=f"runs within {NEAR} (%)")
        path.label_outer()
        share.label_outer()
    return figure


def regret_figure(series: Sequence[Series]) -> Figure:
    figure, panels = _panels("Study 5: mean regret of 100 runs, with its final value", 1, 2, 5, sharey=True)
    for start, axes in zip((4, 15), panels.flat, strict=True):
        for one in sorted(select(series, start=start), key=lambda one: -one.columns["regret"][-1]):
            t, regret = one.columns["t"][1:], one.columns["regret"][1:]
            axes.loglog(t, regret, **_style(one, f": {regret[-1]:,.0f}"))
        axes.set(title=f"lock-in from x₀ = {start}", xlabel=_STEP, ylabel="expected revenue lost")
        axes.set_ylim(10, 1e6)
        axes.label_outer()
        axes.legend(loc="upper left", fontsize="small")
    return figure
