"""Make one task of all that only one result needs, so that its blocks stay on one worker."""

import uuid
from collections.abc import Sequence
from typing import Any

from dask._task_spec import Task, convert_legacy_graph
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph


def fused(results: Sequence[Any]) -> list[Delayed]:
    """Tasks that several results share, and data that is on a cluster already, stay as they are."""
    graph = convert_legacy_graph(dict(HighLevelGraph.merge(*(each.dask for each in results))))
    dependents: dict[Any, set[Any]] = {each.key: set() for each in results}
    waiting = list(dependents)
    while waiting:
        key = waiting.pop()
        for other in getattr(graph.get(key), "dependencies", ()):
            if other not in dependents:
                waiting.append(other)
            dependents.setdefault(other, set()).add(key)
    layer = {key: graph[key] for key in dependents if key in graph}
    names = [f"fused-{uuid.uuid4().hex}" for _ in results]
    for result, name in zip(results, names, strict=True):
        own, waiting = {result.key: layer.pop(result.key)}, [result.key]
        while waiting:
            for other in own[waiting.pop()].dependencies:
                if isinstance(layer.get(other), Task) and dependents[other] <= own.keys():
                    own[other] = layer.pop(other)
                    waiting.append(other)
        layer[name] = Task.fuse(*own.values(), key=name)
    whole = HighLevelGraph.from_collections(names[0], layer, dependencies=())
    return [Delayed(name, whole, layer=names[0]) for name in names]
