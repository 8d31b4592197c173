"""Makes again what a dead worker took with it, where Dask cannot.

Dask recomputes a lost result from its graph, but not data that the client sent, nor whatever came
from such data. The client still has the data, so it sends it again.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from dask.task_spec import Task
from dask.typing import Key

if TYPE_CHECKING:
    from distributed import Future

Graph = dict[Any, Any]


class Lineage:
    """Each entry lasts as long as the future that it describes."""

    def __init__(self) -> None:
        self._sent: dict[Key, Any] = {}
        self._recipes: dict[Key, Graph] = {}
        self._renewed: dict[Key, Future] = {}

    def note_sent(self, future: Future, value: Any) -> None:
        self._sent[future.key] = value
        weakref.finalize(future, _forget, future.key, self._sent, self._renewed)

    def note_kept(self, future: Future, key: Key, graph: Graph) -> None:
        """`future` is the result of `key` in `graph`."""
        if not self.has_sent_data(graph):
            return
        # Earlier results are replaced by their recipes, so that the workers may free them.
        recipe = dict(graph)
        for earlier in graph.keys() & self._recipes.keys():
            recipe |= self._recipes[earlier]
        recipe[future.key] = recipe[key].substitute({}, key=future.key)
        self._recipes[future.key] = recipe
        weakref.finalize(future, _forget, future.key, self._recipes, self._renewed)

    def has_sent_data(self, graph: Graph) -> bool:
        return any(key in self._sent or key in self._recipes for key in graph)

    def is_broken(self, graph: Graph) -> bool:
        return any(
            _is_gone(node)
            for key, node in graph.items()
            if key in self._sent or key in self._recipes
        )

    def mended(
        self,
        graph: Graph,
        keys: list[Key],
        new_key: Callable[[Key], Key],
        send: Callable[[Key, Any], Future],
        submit: Callable[[Graph, list[Key]], list[Future]],
    ) -> tuple[Graph, list[Key]]:
        """The graph with its lost inputs made again, under keys that Dask has not cancelled."""
        inputs: Graph = {}
        for key in [key for key in graph if key in self._sent or key in self._recipes]:
            node = graph[key]
            if isinstance(node, Task):
                continue
            future = self._renewed.get(key) or node
            if _is_gone(future):
                if key in self._sent:
                    future = send(new_key(key), self._sent[key])
                else:
                    [future] = submit(
                        *self.mended(self._recipes[key], [key], new_key, send, submit)
                    )
                self._renewed[key] = future
            inputs[key] = future
        names: Graph = {key: future.key for key, future in inputs.items()}
        names |= {key: new_key(key) for key, node in graph.items() if isinstance(node, Task)}
        renamed = {
            names.get(key, key): (
                node.substitute(names, key=names[key])
                if isinstance(node, Task)
                else inputs.get(key, node)
            )
            for key, node in graph.items()
        }
        return renamed, [names.get(key, key) for key in keys]


def _is_gone(future: Any) -> bool:
    return getattr(future, "status", None) in ("lost", "cancelled")


def _forget(key: Key, *tables: dict[Key, Any]) -> None:
    for table in tables:
        table.pop(key, None)
