"""Probabilities of very rare events in PRISM models, by importance splitting and by exact solution.

>>> model = bluemoon.load(bluemoon.examples()["tandem_queue"], constants={"c": 14})
>>> query = "P=? [ q2>0 U q2=c ]"
>>> exact = model.solve(query)
>>> estimate = model.estimate(query, confidence=0.999, seed=1)
>>> f"{float(exact):.6g}", estimate.interval.holds(float(exact))
('1.13893e-09', True)
"""

import importlib
import sys
from typing import TYPE_CHECKING

from bluemoon.errors import (
    ClusterError,
    ConstantError,
    Error,
    FileError,
    LimitError,
    ModelError,
    OptionError,
    ParseError,
    PropertyError,
)
from bluemoon.results import Repetitions, Result
from bluemoon.support import monitor as _monitor
from bluemoon.support.monitor import Progress
from bluemoon.values import CommunicatingClass, EventImportance, Interval, Route, Sensitivity
from bluemoon.version import __version__ as __version__

if TYPE_CHECKING:
    from bluemoon.api.bundled import examples
    from bluemoon.api.chain import Chain
    from bluemoon.api.loading import importmodel, load, loads
    from bluemoon.api.matrices import from_matrix
    from bluemoon.api.model import Model
    from bluemoon.api.paths import SamplePath
    from bluemoon.api.pictures import figure, write_report
    from bluemoon.api.precompiling import precompile
    from bluemoon.languages.properties import Property

__all__ = [
    "Chain",
    "ClusterError",
    "CommunicatingClass",
    "ConstantError",
    "Error",
    "EventImportance",
    "FileError",
    "Interval",
    "LimitError",
    "Model",
    "ModelError",
    "OptionError",
    "ParseError",
    "Progress",
    "Property",
    "PropertyError",
    "Repetitions",
    "Result",
    "Route",
    "SamplePath",
    "Sensitivity",
    "examples",
    "figure",
    "from_matrix",
    "importmodel",
    "load",
    "loads",
    "precompile",
    "write_report",
]

sys.modules["bluemoon.monitor"] = _monitor  # where the pickles of earlier releases look for a note among the warnings

# These are imported on first use, so that `bluemoon --help` loads neither the parser nor numba.
_HOMES = {
    "Chain": "api.chain",
    "Model": "api.model",
    "Property": "languages.properties",
    "SamplePath": "api.paths",
    "examples": "api.bundled",
    "figure": "api.pictures",
    "write_report": "api.pictures",
    "from_matrix": "api.matrices",
    "importmodel": "api.loading",
    "load": "api.loading",
    "loads": "api.loading",
    "precompile": "api.precompiling",
}


def __getattr__(name: str) -> object:
    """Import a public name from its home."""
    if name not in _HOMES:
        raise AttributeError(f"module 'bluemoon' has no attribute '{name}'")
    home = importlib.import_module(f"bluemoon.{_HOMES[name]}")
    return getattr(home, name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
