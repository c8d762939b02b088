"""A binary heap of numbered items with the greatest key on top, in which any item's key can be changed."""

from typing import NamedTuple

import numpy as np
from numba import int64

from bluemoon.support.jit import inlined, subroutine

ABSENT = -1  # a marker, below every place


class Heap(NamedTuple):
    """`items` and `keys` go by place, and `places` by item. `size` has one element."""

    items: np.ndarray
    keys: np.ndarray
    places: np.ndarray
    size: np.ndarray


@inlined
def _put(heap: Heap, place: int, item: int, key: float) -> None:
    heap.items[place] = item
    heap.keys[place] = key
    heap.places[item] = place


@subroutine
def set_key(heap: Heap, item: int, key: float) -> None:
    """An item that is ABSENT is added."""
    place = int64(heap.places[item])
    if place == ABSENT:
        place = heap.size[0]
        heap.size[0] += 1
    while place > 0 and heap.keys[(place - 1) >> 1] < key:
        parent = (place - 1) >> 1
        _put(heap, place, int64(heap.items[parent]), heap.keys[parent])
        place = parent
    while 2 * place + 1 < heap.size[0]:
        child = 2 * place + 1
        child += child + 1 < heap.size[0] and heap.keys[child + 1] > heap.keys[child]
        if heap.keys[child] <= key:
            break
        _put(heap, place, int64(heap.items[child]), heap.keys[child])
        place = child
    _put(heap, place, item, key)


@subroutine
def remove_top(heap: Heap) -> None:
    top = heap.items[0]
    last = heap.size[0] - 1
    heap.size[0] = last
    if last:
        heap.places[heap.items[last]] = 0
        set_key(heap, int64(heap.items[last]), heap.keys[last])
    heap.places[top] = ABSENT
