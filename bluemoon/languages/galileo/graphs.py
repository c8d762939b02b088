"""Searches of the graph of a tree's elements. None recurses, so a tree can be as deep as it likes."""

from collections.abc import Callable, Iterable, Iterator

Successors = Callable[[str], Iterable[str]]


def reached_from(starts: Iterable[str], successors: Successors) -> set[str]:
    """The starts, and all that they lead to."""
    reached = set(starts)
    pending = list(reached)
    while pending:
        for successor in successors(pending.pop()):
            if successor not in reached:
                reached.add(successor)
                pending.append(successor)
    return reached


def strong_components(starts: Iterable[str], successors: Successors) -> Iterator[list[str]]:
    """The strongly connected components, by Tarjan's algorithm.

    Each comes after those that it leads to, with its members in the order in which they finish.
    """
    entered: dict[str, int] = {}  # the nodes, numbered in the order of the search
    lowest: dict[str, int] = {}  # the low-links of the nodes that are in no component yet
    finished: list[str] = []  # those of them whose successors have all been seen
    for start in starts:
        if start in entered:
            continue
        entered[start] = lowest[start] = len(entered)
        path = [(start, iter(successors(start)), len(finished))]
        while path:
            node, unseen, finished_before = path[-1]
            successor = next(unseen, None)
            if successor is None:
                path.pop()
                finished.append(node)
                if lowest[node] < entered[node]:
                    parent = path[-1][0]
                    lowest[parent] = min(lowest[parent], lowest[node])
                    continue
                component = finished[finished_before:]
                del finished[finished_before:]
                for member in component:
                    del lowest[member]
                yield component
            elif successor not in entered:
                entered[successor] = lowest[successor] = len(entered)
                path.append((successor, iter(successors(successor)), len(finished)))
            elif successor in lowest:
                lowest[node] = min(lowest[node], entered[successor])
