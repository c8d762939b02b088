"""What models and properties are made from, and the plain data that stands for that in a pickle.

The state of a pickled model is a dict with the keys `version` and `warnings`, and then either `text`, `file`,
`constants` and `noprobchecks`, or a `chain` as in `stored_chains.py`. Unpickling parses or assembles that anew, so the
classes of expressions and checked models are no part of the format.

A property fits only the very model that it was checked against, so its state holds that model's dict. Both `pickle` and
`copy.deepcopy` keep a shared dict shared, and each dict is rebuilt only once. Thus a model and its properties that are
copied together still belong together.
"""

from __future__ import annotations

import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

from bluemoon.errors import LimitError
from bluemoon.languages import syntax
from bluemoon.languages.properties import Property, check_properties
from bluemoon.languages.reading import checked_model, checked_properties, own_properties, read_model, read_properties
from bluemoon.model.checked import CheckedModel
from bluemoon.support.resources import LateModule
from bluemoon.values import Scalar

if TYPE_CHECKING:
    from bluemoon.api import stored_chains
    from bluemoon.chains.chain import ExplicitChain
else:
    stored_chains = LateModule("api.stored_chains")  # it loads SciPy and numba

_FORMAT_VERSION = 2  # version 1 has no number, and is the `__dict__` of a Model with all the objects in it

Stored = dict[str, Any]

# What each stored dict stands for, by the dict's id. An owner keeps its dict alive, so that id cannot be used again.
_OWNERS: weakref.WeakValueDictionary[int, _Storable] = weakref.WeakValueDictionary()


class _Storable:
    """Something that is pickled as one dict, however many objects refer to it."""

    _stored: Stored | None = None

    def stored(self) -> Stored:
        """The data for a pickle, which is the same dict on every call."""
        if self._stored is None:
            return self._own(self._to_data())
        return self._stored

    @classmethod
    def restored(cls, stored: Stored) -> Self:
        """The object that this dict stands for, which is rebuilt unless it is there already."""
        owner = _OWNERS.get(id(stored))
        if owner is not None:
            return cast(Self, owner)
        rebuilt = cls._from_data(stored)
        rebuilt._own(stored)
        return rebuilt

    def _own(self, stored: Stored) -> Stored:
        self._stored = stored
        _OWNERS[id(stored)] = self
        return stored

    def _to_data(self) -> Stored:
        raise NotImplementedError

    @classmethod
    def _from_data(cls, stored: Stored) -> Self:
        raise NotImplementedError


@dataclass(eq=False)
class ModelDefinition(_Storable):
    """A checked model with what it came from: the `document` of its text, or a `chain` that was given whole.

    It holds nothing that was compiled or built from them.
    """

    checked: CheckedModel
    chain: ExplicitChain | None
    document: syntax.Document | None

    def _to_data(self) -> Stored:
        common = {"version": _FORMAT_VERSION, "warnings": [str(warning) for warning in self.checked.warnings]}
        if self.chain:
            return common | {"chain": stored_chains.stored_chain(self.chain)}
        if self.document:
            return common | {
                "text": self.document.source.original,
                "file": self.document.source.name,
                "constants": dict(self.checked.constants),
                "noprobchecks": bool(self.document.all(syntax.NoChecks)),
            }
        # Only the package's own code makes a model out of a bare checked one, and only version 1 can hold that.
        return {"_checked": self.checked, "_given_chain": None, "_document": None}

    @classmethod
    def _from_data(cls, stored: Stored) -> Self:
        if stored["version"] > _FORMAT_VERSION:
            raise LimitError(
                f"this model was pickled in version {stored['version']} of the format, which needs a later bluemoon"
            )
        warnings = tuple(stored["warnings"])
        if "chain" in stored:
            chain = stored_chains.restored_chain(stored["chain"])
            return cls(checked=replace(chain.model, warnings=warnings), chain=chain, document=None)
        document = read_model(stored["text"], stored["file"], noprobchecks=stored["noprobchecks"])
        checked = checked_model(document, stored["constants"])
        return cls(checked=replace(checked, warnings=warnings), chain=None, document=document)

    @classmethod
    def restored(cls, stored: Stored) -> Self:
        """The definition in a pickle of any version. One of version 1 is pickled in the present format next time."""
        if "version" not in stored:
            return cls(checked=stored["_checked"], chain=stored["_given_chain"], document=stored["_document"])
        return super().restored(stored)


@dataclass(eq=False)
class PropertyFile(_Storable):
    """The text of some properties of a model. Without a `text`, they are those that the model's own file holds."""

    model: ModelDefinition
    text: str | None = None
    file: str = "<property>"
    constants: Mapping[str, Scalar] = field(default_factory=dict)

    def properties(self) -> list[Property]:
        """The checked properties, each of which remembers that it came from here."""
        return [self.property_at(position) for position in range(len(self._checked))]

    def property_at(self, position: int) -> LoadedProperty:
        checked = self._checked[position]
        return LoadedProperty(**vars(checked), _file=self, _position=position)

    @cached_property
    def _checked(self) -> list[Property]:
        model = self.model.checked
        if self.text is not None:
            is_of_automaton = model.kind == "iosa"
            return check_properties(read_properties(self.text, self.file, is_of_automaton), model, self.constants)
        if self.model.document:
            return checked_properties(own_properties(self.model.document), model, {})
        return []

    def _to_data(self) -> Stored:
        # The user's mapping may hold NumPy's numbers and unknown names. Each property has the values that were used.
        used_constants = dict(self._checked[0].constants)
        return {"model": self.model.stored(), "text": self.text, "file": self.file, "constants": used_constants}

    @classmethod
    def _from_data(cls, stored: Stored) -> Self:
        return cls(
            model=ModelDefinition.restored(stored["model"]),
            text=stored["text"],
            file=stored["file"],
            constants=stored["constants"],
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LoadedProperty(Property):
    """A property that is pickled as its position in a `PropertyFile`. Pickles name this class, so it stays here."""

    _file: PropertyFile = field(repr=False)
    _position: int = field(repr=False)

    def __repr__(self) -> str:
        """Show it as the public class."""
        shown = [f"{item.name}={getattr(self, item.name)!r}" for item in fields(self) if item.repr]
        return f"Property({', '.join(shown)})"

    def __getstate__(self) -> Stored:
        return {"file": self._file.stored(), "position": self._position}

    def __setstate__(self, state: Stored) -> None:
        rebuilt = PropertyFile.restored(state["file"]).property_at(state["position"])
        vars(self).update(vars(rebuilt))
