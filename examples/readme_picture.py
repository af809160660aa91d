"""Draw the README's picture: a held-out year, its reconstruction from ten sensors, and the error.

The data is from iris-sample-data (UK Met Office, Open Government Licence).
"""

import argparse
from pathlib import Path

import iris_sample_data
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from PIL import Image

import xsdeim  # noqa: F401  (adds .sdeim)

DEFAULT_PATH = Path(__file__).resolve().parents[1] / "docs" / "images" / "overview.png"


def main(path: Path) -> None:
    air = xr.load_dataset(Path(iris_sample_data.path, "A1B_north_america.nc"))["air_temperature"]
    train, test = air.sel(time=slice(None, "2051")), air.sel(time=slice("2052", None))
    model = train.sdeim.fit(n_modes=40, n_sensors=10)

    # A typical year, not the best one.
    errors = model.evaluate(test)["relative_error"].loc["sdeim"]
    typical = errors[int(np.argsort(errors.values)[errors.size // 2])]
    year = int(typical.time.dt.year)
    truth = test.sel(time=typical.time) - model.basis.mean
    estimate = model.reconstruct(model.observe(test)).sel(time=typical.time) - model.basis.mean

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.75), layout="constrained")
    figure.get_layout_engine().set(w_pad=0.08, h_pad=0.06)
    top = int(np.ceil(max(truth.max(), estimate.max())))
    warming = {"cmap": "magma_r", "levels": np.arange(0, top + 0.1, 0.5)}
    # As wide as the warming's scale, so that the error's colours compare with it.
    difference = {"cmap": "RdBu_r", "levels": np.arange(-top / 2 + 0.25, top / 2, 0.5)}
    panels = {
        f"Truth: {truth.size:,} cells in {year}": (truth, warming),
        f"Rebuilt from {model.sensors.sizes['sensor']} sensors": (estimate, warming),
        f"Error: {float(typical):.0%} of the anomaly": (estimate - truth, difference),
    }
    fills = []
    for ax, (title, (values, style)) in zip(axes, panels.items(), strict=True):
        fills.append(ax.contourf(air.longitude, air.latitude, values, extend="both", **style))
        ax.set_title(title, loc="left", fontsize=13, fontweight="bold")
        ax.set_xticks([240, 270, 300], ["120°W", "90°W", "60°W"])
        ax.set_yticks([20, 40, 60], ["20°N", "40°N", "60°N"])
        ax.tick_params(length=0, labelsize=9, labelcolor="0.35", labelleft=ax is axes[0])
        ax.spines[:].set_color("0.8")
    sites = model.sensors
    axes[1].scatter(sites.longitude, sites.latitude, s=70, c="white", ec="black", clip_on=False)

    bar = {"location": "bottom", "shrink": 0.8, "pad": 0.03, "format": "%g"}
    label = "air temperature above the 1860–2051 mean [K]"
    figure.colorbar(fills[0], ax=axes[:2], aspect=50, label=label, ticks=range(top + 1), **bar)
    ticks = range(-((top - 1) // 2), (top + 1) // 2)
    figure.colorbar(fills[2], ax=axes[2], aspect=25, label="error [K]", ticks=ticks, **bar)
    figure.supxlabel(
        "North America, annual means, A1B scenario. Trained on 1860–2051; the held-out year with "
        "the median error. Data: UK Met Office, Open Government Licence.",
        fontsize=8.5,
        color="0.35",
    )

    figure.set_dpi(150)
    figure.canvas.draw()
    image = Image.fromarray(np.asarray(figure.canvas.buffer_rgba())).convert("RGB")
    path.parent.mkdir(parents=True, exist_ok=True)
    image.quantize(256, dither=Image.Dither.NONE).save(path, optimize=True)
    print(f"Wrote {path}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?", type=Path, default=DEFAULT_PATH)
    plt.switch_backend("agg")
    main(parser.parse_args().path)
