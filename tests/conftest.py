import os

import pytest
from hypothesis import HealthCheck, settings
from synthetic import split, temperature
from threadpoolctl import threadpool_limits

from xsdeim.numerics.blocks import snapshots
from xsdeim.numerics.pod import routes

settings.register_profile(
    "quick",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")

# The tests run in several processes, whose thread pools would compete for the cores. The variables
# reach libraries that are loaded later, and the processes that tests start.
os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
threadpool_limits(1)


@pytest.fixture(scope="session")
def train():
    return split(temperature())[0]


@pytest.fixture(scope="session")
def held_out():
    return split(temperature())[1]


@pytest.fixture(scope="session")
def model(train):
    return train.sdeim.fit(n_modes=10, n_sensors=4)


@pytest.fixture
def streamed(monkeypatch):
    """Treat small data as large: take the randomized route, on the chunks as they are."""
    monkeypatch.setattr(routes, "EXACT_VALUES", 0)
    monkeypatch.setattr(snapshots, "BLOCK_VALUES", 1)
    monkeypatch.setattr(snapshots, "MOST_VALUES", 1)
    monkeypatch.setattr(snapshots, "HELD_SKETCHES", 0)
