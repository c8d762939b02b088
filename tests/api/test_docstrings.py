"""What an editor and `help()` show of the public API is complete, and its examples run."""

import dataclasses
import doctest
import importlib
import inspect
import re
import typing

import pytest

import bluemoon
from bluemoon import options
from bluemoon.findings import Status

WITH_EXAMPLES = "api.bundled api.chain api.loading api.matrices api.model api.paths api.pictures api.precompiling"
WITH_EXAMPLES += " errors findings languages.properties results support.monitor textbook values"
CLASSES = ["Chain", "CommunicatingClass", "Interval", "Model", "Repetitions", "Result", "Route", "SamplePath"]
CLASSES += ["Sensitivity"]


def public_functions():
    """All functions, and the methods of `CLASSES` that they do not inherit from Python's own classes."""
    members = {name: getattr(bluemoon, name) for name in bluemoon.__all__}
    for owner in CLASSES:
        for name, member in inspect.getmembers(members[owner]):
            if not name.startswith("_"):
                members[f"{owner}.{name}"] = member
    return {
        name: member
        for name, member in members.items()
        if inspect.isfunction(member) and member.__module__.startswith("bluemoon")
    }


FUNCTIONS = public_functions()


def section(documented, title):
    """The text below a heading of the docstring, up to the next heading."""
    parts = re.split(r"^(\w+)\n-{3,}\n", inspect.getdoc(documented), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True)).get(title, "")


def entries(documented, title):
    """For each line `name : type` of a section that has a description below it, that type and that description."""
    return dict(re.findall(r"^(\w+) : (.+\n(?:\n*    .+)+)", section(documented, title), re.MULTILINE))


@pytest.mark.long
@pytest.mark.parametrize("module", ["bluemoon", *(f"bluemoon.{name}" for name in WITH_EXAMPLES.split())])
def test_the_examples_in_docstrings_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(module), extraglobs={"bluemoon": bluemoon})
    assert attempted
    assert not failed


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_its_parameters_and_what_it_returns(name):
    function = FUNCTIONS[name]
    signature = inspect.signature(function)
    assert list(entries(function, "Parameters")) == [key for key in signature.parameters if key != "self"]
    assert bool(section(function, "Returns")) == (signature.return_annotation not in (None, "None"))
    assert ">>>" in section(function, "Examples")
    assert function.__module__.removeprefix("bluemoon.") in WITH_EXAMPLES.split()


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_describes_its_fields(name):
    described = getattr(bluemoon, name)
    if dataclasses.is_dataclass(described):
        fields = [field.name for field in dataclasses.fields(described)]
    else:
        members = inspect.getmembers(described, lambda member: not callable(member))
        fields = [key for key, _ in members if not key.startswith("_")]
    assert sorted(entries(described, "Attributes")) == sorted(fields)
    assert ">>>" in section(described, "Examples")


@pytest.mark.parametrize(
    ("documented", "title", "name", "choices"),
    [
        (bluemoon.Model.estimate, "Parameters", "strategy", options.Strategy),
        (bluemoon.Model.estimate, "Parameters", "method", options.Method),
        (bluemoon.Model.estimate, "Parameters", "thresholds", options.ThresholdMethod),
        (bluemoon.Model.estimate, "Parameters", "engine", options.EstimateEngine),
        (bluemoon.Model.estimate, "Parameters", "ci", options.IntervalKind),
        (bluemoon.Model.solve, "Parameters", "engine", options.SolveEngine),
        (bluemoon.Model.simulate, "Parameters", "simmethod", options.SimMethod),
        (bluemoon.figure, "Parameters", "name", options.FigureName),
        (bluemoon.Result, "Attributes", "status", Status),
    ],
)
def test_each_choice_is_named(documented, title, name, choices):
    description = entries(documented, title)[name]
    assert [word for word in typing.get_args(choices) if f'"{word}"' not in description] == []


def test_overloads_have_the_keywords_of_their_implementation():
    def parameters(function):
        """Only the type and the default of `repeat` may differ."""
        return [
            (parameter.name, parameter.kind) if parameter.name == "repeat" else parameter
            for parameter in inspect.signature(function).parameters.values()
        ]

    assert len(typing.get_overloads(bluemoon.Model.estimate)) == 2
    for function in FUNCTIONS.values():
        for overload in typing.get_overloads(function):
            assert parameters(overload) == parameters(function)
