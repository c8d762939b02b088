"""A binary heap of numbered items with the greatest key on top, in which any item's key can be changed."""

from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.support.jit import inlined, subroutine

ABSENT = -1  # the place of an item that is not in the heap


class Heap(NamedTuple):
    """The arrays of a heap, whose top is at place 0. Whoever uses it must make them long enough."""

    items: np.ndarray  # by place
    keys: np.ndarray  # by place
    places: np.ndarray  # by item
    size: np.ndarray  # its one element counts the items


def empty_heap() -> Heap:
    """Return a heap that has no items, and no room for any yet."""
    return Heap(
        items=np.zeros(0, np.int32),
        keys=np.zeros(0),
        places=np.zeros(0, np.int32),
        size=np.zeros(1, np.int64),
    )


@inlined
def _put(heap: Heap, place: int, item: int, key: float) -> None:
    heap.items[place] = item
    heap.keys[place] = key
    heap.places[item] = place


@subroutine
def set_key(heap: Heap, item: int, key: float) -> None:
    """Give the item this key, and move it up or down to where it belongs. An item that is ABSENT is added."""
    place = int64(heap.places[item])
    if place == ABSENT:
        place = heap.size[0]
        heap.size[0] += 1
    while place > 0:
        parent = (place - 1) >> 1
        if not heap.keys[parent] < key:
            break
        _put(heap, place, int64(heap.items[parent]), heap.keys[parent])
        place = parent
    while 2 * place + 1 < heap.size[0]:
        left = 2 * place + 1
        is_right_greater = left + 1 < heap.size[0] and heap.keys[left + 1] > heap.keys[left]
        child = left + is_right_greater  # a branch here could not be predicted
        if heap.keys[child] <= key:
            break
        _put(heap, place, int64(heap.items[child]), heap.keys[child])
        place = child
    _put(heap, place, item, key)


@subroutine
def remove_top(heap: Heap) -> None:
    """Remove the item with the greatest key. The last item takes its place, and sinks from there."""
    top = heap.items[0]
    last = heap.size[0] - 1
    heap.size[0] = last
    if last > 0:
        heap.places[heap.items[last]] = 0
        set_key(heap, int64(heap.items[last]), heap.keys[last])
    heap.places[top] = ABSENT
