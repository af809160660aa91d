"""Make one task of all that only one result needs, so that its blocks stay on one worker."""

import uuid
from collections.abc import Sequence
from typing import Any

from dask._task_spec import Alias, Task, convert_legacy_graph
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph


def fused(results: Sequence[Any]) -> list[Delayed]:
    """Tasks that several results share, and data that is on a cluster already, stay as they are."""
    given = dict(HighLevelGraph.merge(*(each.dask for each in results)))
    graph = convert_legacy_graph(given)
    dependents: dict[Any, set[Any]] = {each.key: set() for each in results}
    waiting = list(dependents)
    while waiting:
        key = waiting.pop()
        for other in getattr(graph.get(key), "dependencies", ()):
            if other not in dependents:
                waiting.append(other)
            dependents.setdefault(other, set()).add(key)
    # Persisted results keep their futures, which the conversion drops.
    layer = {key: graph.get(key, given[key]) for key in dependents if key in given}
    tasks: list[Any] = []
    for result in results:
        own, waiting = {result.key: layer.pop(result.key)}, [result.key]
        while waiting:
            for other in own[waiting.pop()].dependencies:
                if isinstance(layer.get(other), Task | Alias) and dependents[other] <= own.keys():
                    own[other] = layer.pop(other)
                    waiting.append(other)
        tasks.append(Task.fuse(*own.values(), key=f"fused-{uuid.uuid4().hex}"))
    # Each result needs a layer of its own, or persisting them would keep only one.
    rest = f"unfused-{uuid.uuid4().hex}"
    return [
        Delayed(
            task.key,
            HighLevelGraph(
                {rest: layer, task.key: {task.key: task}}, {rest: set(), task.key: {rest}}
            ),
        )
        for task in tasks
    ]
