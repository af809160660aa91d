"""`Model.analyse`, on which the other estimates are built."""

import warnings

import numpy as np
import pytest
import xarray as xr
from synthetic import QUICK, forecast_of, random_points, weather

from xsdeim.numerics.rnn.reservoir import ReservoirRnn

FIELD = weather(340, 6, 8)[0]
TRAIN, TEST = FIELD[:300], FIELD[300:]
SITES = {"name": ["A", "B"], "lat": [-2.5, -1.2], "lon": [3.5, 5.1]}


@pytest.fixture(scope="module")
def model():
    return TRAIN.sdeim.fit(20, 5, estimator=QUICK)


@pytest.fixture(scope="module")
def given(model):
    readings = model.observe(TEST).copy()
    readings[3, 1], readings[8:10] = np.nan, np.nan
    sources = {"points": random_points(TEST, 2), "background": forecast_of(FIELD)}
    return {"readings": readings, "state": model.warm_state, **sources}


@pytest.mark.parametrize("at", [None, SITES])
@pytest.mark.parametrize("causal", [True, False])
def test_one_analysis_gives_what_separate_calls_do(model, given, at, causal):
    arguments = given | {"at": at, "causal": causal}
    analysis = model.analyse(**arguments)
    pairs = [
        (analysis.sample(3, seed=2), model.sample(n_samples=3, seed=2, **arguments)),
        (analysis.probability(above=288), model.probability(above=288, **arguments)),
        (analysis.standard_error, model.standard_error(**arguments)),
        (analysis.quantile([0.1, 0.9]), model.quantile(q=[0.1, 0.9], **arguments)),
        (analysis.mean, model.reconstruct(**arguments)),
    ]
    for shared, separate in pairs:
        xr.testing.assert_identical(shared, separate)


@pytest.mark.parametrize("screen", [False, True])
def test_the_state_of_a_hindsight_is_the_causal_one(model, given, screen):
    state = model.analyse(**given, screen=screen, causal=False).state
    causal = model.assimilate(**given, screen=screen)[1]
    later = model.observe(TEST[-2:]).assign_coords(time=TEST.time[-2:] + np.timedelta64(2, "D"))
    xr.testing.assert_allclose(*(model.reconstruct(later, state=each) for each in (state, causal)))


def test_all_results_come_from_one_pass_and_one_warning(model, given, monkeypatch):
    runs, run = [], ReservoirRnn.run
    monkeypatch.setattr(ReservoirRnn, "run", lambda *args: runs.append(1) or run(*args))
    readings = given["readings"].copy()
    readings[5, 2] = -999
    high = SITES | {"elevation": [10, 20]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        analysis = model.analyse(**given | {"readings": readings}, at=high)
        results = [
            analysis.mean,
            analysis.standard_error,
            analysis.sample(2),
            analysis.quantile(0.5),
        ]
    assert all(each.notnull().all() for each in results)
    assert analysis.state.attrs["xsdeim_kind"] == "state"
    assert len(runs) == 1
    assert sorted(str(each.message)[:18] for each in caught) == [
        "Screening left out",
        "The model knows no",
    ]


def test_changing_the_mean_in_place_leaves_the_other_results(model, given):
    analysis = model.analyse(**given)
    analysis.mean.values -= 273.15
    analysis.standard_error.values *= 2
    xr.testing.assert_identical(analysis.quantile(0.9), model.quantile(q=0.9, **given))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_repr_counts_what_was_used_and_left_out(model, given):
    readings, points = given["readings"].copy(), given["points"].copy()
    readings[5, 2], points.iloc[0, -1] = -999, -999
    analysis = model.analyse(**given | {"readings": readings, "points": points})
    used, left_out = " ".join(repr(analysis).split()).split("Used:")[1].split("Left out:")
    assert used.split() == ["readings", "188", "points", "79", "background", "t2m"]
    assert left_out.split() == ["impossible", "readings", "1", "points", "1"]
    assert "Left out" in analysis._repr_html_()


def test_a_stream_to_which_nothing_arrived_has_empty_results(model, given):
    analysis = model.analyse(given["readings"][:0], state=model.warm_state)
    results = analysis.mean, analysis.standard_error, analysis.quantile(0.5), analysis.sample(2)
    assert [each.sizes["time"] for each in results] == [0] * 4
    xr.testing.assert_identical(analysis.state, model.warm_state)
    assert "none" in repr(analysis)
    with pytest.raises(ValueError, match="another model"):
        model.analyse(given["readings"][:0], state=model.warm_state.assign_attrs(model="other"))


def test_lazy_images_stay_unread_but_for_samples(model):
    images = TEST.where(np.random.default_rng(0).random(TEST.shape) < 0.3)
    lazy, eager = (model.analyse(points=each) for each in (images.chunk(time=8), images))
    assert "lazy images  40" in repr(lazy)
    xr.testing.assert_allclose(lazy.mean, eager.mean)
    xr.testing.assert_allclose(lazy.sample(2), eager.sample(2))


def test_the_other_methods_have_no_samples(model, given):
    with pytest.raises(ValueError, match='Samples need method="sdeim"'):
        model.analyse(given["readings"], method="linear").sample(2)
