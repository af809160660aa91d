"""The plots that show no space: the spectrum, and errors over time."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xsdeim.labels.time.coordinate import Times
from xsdeim.messages import require
from xsdeim.numerics.pod.result import Pod
from xsdeim.plot.drawing import axis_label

# "direct" often lies on "sdeim", and shows through only if it is dashed.
_METHOD_STYLES: dict[str, dict[str, Any]] = {
    "sdeim": {"linewidth": 2, "zorder": 3},
    "direct": {"linestyle": "--", "linewidth": 1, "zorder": 4},
    "best_fit": {"color": "0.5", "linestyle": ":"},
}


def draw_spectrum(ax: Any, pod: Pod, style: Mapping[str, Any]) -> None:
    share = 100 * pod.mode_variance / pod.total_variance
    left = 100 - share.cumsum()
    numbers = np.arange(1, len(share) + 1)
    ax.plot(numbers, share, **{"marker": ".", "label": "in this mode", **style})
    # Once the modes span the record, what is left is round-off.
    left = np.where(left > 1e-4, left, np.nan)
    ax.plot(numbers, left, **{"linestyle": "--", "label": "in all later modes", **style})
    ax.set(xlabel="mode", ylabel="share of the variance [%]", yscale="log")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend()


def draw_errors(ax: Any, errors: xr.DataArray, dim: Hashable, style: Mapping[str, Any]) -> None:
    """``errors`` is (method, ..., time); other dimensions are averaged."""
    times = Times.of(errors.coords, dim, errors.sizes[dim])
    times, attrs = times.take(order := np.argsort(times.values)), errors[dim].attrs
    steps = times.labels
    if times.kind == "durations":
        steps, attrs = times.values, attrs | {"units": "days"}
    elif times.kind == "dates" and times.calendar is not None:
        require("nc_time_axis", extra="plot")  # Importing it teaches matplotlib cftime.
    errors = 100 * errors.mean([d for d in errors.dims if d not in ("method", dim)])
    for method in errors["method"].values:
        series = errors.loc[{"method": method}]
        label = f"{method} ({float(series.mean()):.1f} %)"
        options = {"label": label, **_METHOD_STYLES.get(method, {}), **style}
        ax.plot(steps, series.values[order], **options)
    if times.kind == "dates" and times.calendar is None:
        dates = require("matplotlib.dates", extra="plot")
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.set(xlabel=axis_label(dim, attrs), ylabel="relative error [%]")
    if ax.get_yscale() == "linear":
        ax.set_ylim(bottom=0)
    ax.legend(title="method (mean)", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
