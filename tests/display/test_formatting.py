import re
from html.parser import HTMLParser

import dask
import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, temperature

import xsdeim


class Page(HTMLParser):
    def __init__(self, thing):
        super().__init__()
        self.tags, self.words = set(), []
        self.feed(thing._repr_html_())
        self.text = " ".join(self.words)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.words.append(data)


def both(thing):
    return [" ".join(text.split()) for text in (repr(thing), Page(thing).text)]


def refuse(*args, **kwargs):
    raise AssertionError("A repr computed something.")


def test_a_model_shows_what_was_chosen_and_its_errors(model):
    summary, share = model.summary, float(100 * model.basis.explained_variance_ratio.sum())
    best = max(summary["experts"], key=lambda expert: expert["share"])
    for text in both(model):
        assert "field sst (lat: 9, lon: 12) float64 [K] snapshots 120, 1 day apart" in text
        assert f"modes 10, with {share:.1f} % of the variance" in text
        assert f"sensors 4, placed by {summary['placement']!r}" in text
        assert f"{best['name']} {100 * best['share']:.1f} %: ridge {best['ridge']:.3g}" in text
        for method, error in summary["cross_validated_error"].items():
            assert f"{method} {100 * error:.1f} %" in text


def test_a_lazy_basis_and_its_coordinates_stay_unread(train):
    lazy = train.assign_coords(area=train.lat * train.lon).chunk(time=40)
    basis = lazy.sdeim.pod(5)
    with dask.config.set(scheduler=refuse):
        assert all("snapshots 120 modes 5, not computed yet" in text for text in both(basis))
    model = lazy.sdeim.fit(basis=basis, n_sensors=3, estimator=QUICK)
    with dask.config.set(scheduler=refuse):
        assert all("modes 5, with" in text for text in both(basis) + both(model))


def test_names_and_attributes_are_escaped():
    nasty = "<img src=x>{0}&amp;"
    field = temperature(40).rename(nasty).rename(lat=f"<b>{nasty}")
    field.attrs = {"units": nasty, nasty: nasty, "history": "\x1b[2J\n" + "x" * 10_000}
    sites = {f"<b>{nasty}": [50, 60], "lon": [0, 10], "station": ["<i>a", "b"]}
    model = field.sdeim.fit(5, sensors=sites, estimator=QUICK, noise=0.1)
    for thing in (model, model.basis):
        page = Page(thing)
        assert not page.tags & {"img", "b", "i"}
        assert f"Attributes of {nasty} units {nasty} {nasty} {nasty}" in page.text
        assert r"history \x1b[2J\nxxx" in page.text
        assert len(page.text) < 3000
    assert "<i>a" in Page(model).text
    assert f"sensors 2, at given sites noise 0.1 {nasty}" in both(model)[0]


def test_each_variable_has_a_line():
    data = xr.Dataset({"sst": temperature(40), "tide": temperature(40)[:, -1].drop_vars("lat")})
    assert repr(data.sdeim.pod(3)).splitlines()[1:3] == [
        "field      sst (lat: 9, lon: 12) float64 [K]",
        "           tide (lon: 12) float64 [K]",
    ]


def test_a_long_site_list_is_cut_short(train):
    model = train.sdeim.fit(10, 25, placement="variance", estimator=QUICK)
    text, site = Page(model).text, model.sensors.isel(sensor=19)
    assert f"19 lat {site.lat:g}, lon {site.lon:g} ... 5 more in Model.sensors" in text


def test_bars_are_as_long_as_the_errors(model):
    widths = re.findall(r'style="width: (\d+)%"', model._repr_html_())
    errors = np.array(list(model.summary["cross_validated_error"].values()))
    assert list(map(int, widths)) == pytest.approx(100 * errors.clip(max=1), abs=0.5)


def test_a_reopened_model_reads_the_same(model, tmp_path):
    model.save(tmp_path / "model.zarr")
    assert both(xsdeim.open_model(tmp_path / "model.zarr")) == both(model)
