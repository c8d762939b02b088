"""The program of a helper of `compiling_ahead.py`. It compiles the kernel on each line of its input, and answers."""

import gc
import importlib
import json
import sys

from bluemoon.support.compiling_ahead import STORED, Specialisation
from bluemoon.support.jit import KERNELS
from bluemoon.support.kernel_cache import is_stored
from bluemoon.support.signatures import signature_in


def _compile(specialisation: Specialisation) -> bool:
    """Make sure that a kernel is in the cache, and return whether that has worked."""
    module, _, _ = specialisation.kernel.rpartition(".")
    importlib.import_module(module)
    dispatcher = KERNELS[specialisation.kernel]
    if not is_stored(specialisation, dispatcher.targetctx):
        dispatcher.compile(signature_in(specialisation.signature))
    return is_stored(specialisation, dispatcher.targetctx)


def _serve() -> None:
    gc.set_threshold(200_000, 20)  # since compiling makes many objects and little garbage
    print("started", flush=True)
    for line in sys.stdin:
        has_worked = _compile(Specialisation(*json.loads(line)))
        print(STORED if has_worked else "not stored\n", end="", flush=True)


if __name__ == "__main__":
    _serve()
