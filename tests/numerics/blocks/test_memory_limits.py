"""The memory guard counts what the process may use, and not what the machine has."""

import sys
from types import SimpleNamespace

import psutil
import pytest

import xsdeim
from xsdeim.numerics import memory
from xsdeim.numerics.rnn import reservoir_training

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The limits are Linux's.")
GIB = 2**30


def ask_for(n_bytes):
    memory.check_pod_memory(1, 1, (1, n_bytes // 32), 8, lazy=True)


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    def create(membership, limits):
        (tmp_path / "own").write_text(membership)
        for name, limit in limits.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{limit}\n")

    monkeypatch.setattr(memory, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_CGROUP_ROOT", tmp_path)
    return create


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/", {"memory.max": GIB}),
        ("0::/job/step", {"job/memory.max": GIB, "job/step/memory.max": "max"}),
        ("3:cpu:/\n2:memory:/job\n0::/", {"memory/job/memory.limit_in_bytes": GIB}),
        ("2:memory:/docker/unseen", {"memory/memory.limit_in_bytes": GIB}),
    ],
)
def test_cgroup_limits(cgroups, membership, limits):
    cgroups(membership, limits)
    ask_for(GIB // 2)
    with pytest.raises(ValueError, match="1.00 GiB under the job's.*fewer modes"):
        ask_for(2 * GIB)
    with pytest.raises(ValueError, match="1.00 GiB under the job's.*smaller size"):
        reservoir_training.check(xsdeim.Reservoir(size=4000))


@pytest.mark.parametrize(("name", "taken"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_resource_limits(name, taken):
    process, resource = psutil.Process(), getattr(psutil, name)
    before = process.rlimit(resource)
    process.rlimit(resource, (getattr(process.memory_info(), taken) + GIB, before[1]))
    try:
        ask_for(GIB // 2)
        with pytest.raises(ValueError, match="left under `ulimit"):
            ask_for(3 * GIB // 2)
    finally:
        process.rlimit(resource, before)


def test_the_limit_of_this_process_is_not_the_clusters(cgroups, monkeypatch):
    cgroups("0::/", {"memory.max": GIB})
    info = {"workers": {name: {"memory_limit": 2 * GIB} for name in "ab"}}
    client = SimpleNamespace(scheduler_info=lambda n_workers: info)
    monkeypatch.setattr(memory, "active_client", lambda: client)
    ask_for(3 * GIB)
    with pytest.raises(ValueError, match="4.00 GiB on the cluster"):
        ask_for(5 * GIB)
