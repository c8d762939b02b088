"""Reading JANI, against values worked out by hand."""

import json
import math
import pickle
import re
from pathlib import Path

import pytest
from jani_files import (
    automaton,
    bounded,
    call,
    edge,
    eventually,
    expected,
    file,
    loaded,
    machine,
    op,
    to,
    transient,
    values,
)  # fmt: skip

import bluemoon


def close(*numbers):
    return pytest.approx(list(numbers), rel=1e-9, abs=0)


def test_locations_transient_values_functions_and_rewards():
    assert values(machine(), T=2) == close(1 / 9, 3.5 * 2 / 9, -math.expm1(-0.5), 4)


def test_prisms_properties_see_labels_rewards_and_locations():
    model = loaded(machine())
    queries = 'S=? [ "broken" ]', "S=? [ broken ]", "S=? [ m_at_down ]", "S=? [ m_location=1 ]", 'R{"cost"}=? [ S ]'
    assert [model.solve(query).value for query in queries] == close(*[1 / 9] * 4, 7 / 9)


@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
def test_its_own_properties_are_estimated(engine):
    model = loaded(machine(), n=10**9, T=2)
    for query in model.properties:
        assert model.estimate(query, engine=engine, seed=1).interval_at(0.999).holds(model.solve(query).value)


def test_a_constant_needs_a_value_only_where_it_is_used():
    model = loaded(machine())
    assert model.solve(model.properties[0]).converged
    with pytest.raises(bluemoon.ConstantError, match="'T' has no value"):
        model.solve(model.properties[2])
    with pytest.raises(bluemoon.ConstantError, match="'n' has no value"):
        loaded(machine() | {"constants": [{"name": "n", "type": "int"}]})


def test_the_command_line_picks_properties_by_name(cli):
    Path("m.jani").write_bytes(b"\xef\xbb\xbf" + json.dumps(machine()).encode())
    results = cli("m.jani", "-const", "T=1:2", "-prop", "p2", "--json").results
    assert [result["value"] for result in results] == close(-math.expm1(-0.25), -math.expm1(-0.5))
    assert (results[0]["name"], results[0]["property"]) == ("p2", "P=? [ F<=T broken ]")


def test_indices_order_assignments_across_automata():
    sender = automaton(
        "s", edge(op("=", "y", 0), to(("sent", 2), chance=0.25), to(("sent", 3), chance=0.75), action="a")
    )
    receiver = automaton("r", edge(True, to(("y", op("+", "sent", 1), 1), ("z", "y", 2), ("w", "y", 1)), action="a"))
    variables = [transient("sent", "int"), *(bounded(name, 4) for name in "yzw")]
    goal = op("∧", op("=", "z", 3), op("=", "w", 0))
    assert values(file("dtmc", variables, sender, receiver, syncs=[["a", "a"]], asked=[eventually(goal)])) == [0.25]


def test_an_input_enabled_automaton_never_blocks():
    sender = automaton("s", edge(op("<", "x", 2), to(("x", op("+", "x", 1))), rate=2, action="a"))
    receiver = automaton("r", edge(op("=", "y", 0), to(("y", 1)), rate=3, action="a"))
    asked = [expected(1, "time", reach=op("=", "x", 2))]
    content = file("ctmc", [bounded("x", 2), bounded("y", 1)], sender, receiver, syncs=[["a", "a"]], asked=asked)
    assert values(content) == [math.inf]
    content["system"]["elements"][1]["input-enable"] = ["a"]
    assert values(content) == close(1 / 6 + 1 / 2)


def test_an_automaton_may_appear_twice():
    part = automaton("p", edge(op("=", "d", 0), to(("d", 1)), rate=1), variables=[bounded("d", 1)])
    model = loaded(file("ctmc", [], part, system={"elements": [{"automaton": "p"}] * 2}))
    assert model.variables == ("p_1_d", "p_2_d")
    assert [model.solve("P=? [ F<=1 p_1_d+p_2_d=2 ]").value] == close(math.expm1(-1) ** 2)


def climb(kind, asked, initial=0, **more):
    """Each try takes x one higher with the chance 1/2, and is worth 2."""
    tries = to(("x", op("+", "x", 1)), ("paid", 2), chance=0.5), to(("paid", 2), chance=0.5)
    steps = automaton("a", edge(op("<", "x", 3), *tries, rate=4 if kind == "ctmc" else None))
    return file(kind, [bounded("x", 3, initial), transient("paid", "int")], steps, asked=asked, **more)


def test_restricted_initial_states():
    restriction = {"restrict-initial": {"exp": op("≥", "x", 1)}}
    content = climb("dtmc", [expected(1, "steps", reach=op("=", "x", 3))], None, **restriction)
    assert values(content) == [(0, 4)]
    content["properties"][0]["expression"]["fun"] = "avg"
    assert values(content) == close(2)


@pytest.mark.parametrize(("kind", "time"), [("dtmc", 0), ("ctmc", 1.5)])
def test_each_way_to_accumulate(kind, time):
    asked = [expected("x", when, reach=op("=", "x", 3)) for when in ("exit", "steps", "time")]
    assert values(climb(kind, asked)) == close(6, 9, time)


@pytest.mark.parametrize("kind", ["dtmc", "ctmc"])
def test_bounds_on_steps_and_rewards(kind):
    def paying(**bounds):
        return [{"exp": "paid", "accumulate": ["steps"], "bounds": bounds}]

    top, exclusive = op("=", "x", 3), {"upper": 8, "upper-exclusive": True}
    asked = [
        eventually(top, step_bounds={"upper": 4}),
        eventually(top, reward_bounds=paying(upper=9)),
        eventually(top, reward_bounds=paying(**exclusive)),
        eventually(top, reward_bounds=paying(lower=8)),
    ]
    assert values(climb(kind, asked)) == close(5 / 16, 5 / 16, 1 / 8, 7 / 8)


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ({"op": "trc", "exp": -2.5}, -2),
        ({"op": "sgn", "exp": -2.5}, -1),
        ({"op": "abs", "exp": -2.5}, 2.5),
        (op("pow", 2, -1), 0.5),
        (op("%", 7, 4), 3),
        (op("log", {"constant": "e"}, {"constant": "e"}), 1),
        (op("⇒", False, False), True),
        (op("max", 1, 10**10), 1e10),
        (call("factorial", 5), 120),
    ],
)
def test_operators(expression, value):
    body = {"op": "ite", "if": op("=", "k", 0), "then": 1, "else": op("*", "k", call("factorial", op("-", "k", 1)))}
    functions = [{"name": "factorial", "type": "int", "parameters": [{"name": "k", "type": "int"}], "body": body}]
    assert values(climb("dtmc", [expression], functions=functions)) == [value]


@pytest.mark.long
def test_deep_nesting_overflows_no_stack():
    deep = '{"op": "+", "right": 1, "left": ' * 20_000 + "0" + "}" * 20_000
    model = bluemoon.loads(json.dumps(climb("dtmc", ["DEEP"])).replace('"DEEP"', deep))
    assert model.solve(model.properties[0]).value == 20_000
    with pytest.raises(bluemoon.ParseError, match="the end of the text"):
        bluemoon.loads('{"a": ' + "[" * 100_000)


def changed(content, path, value):
    *steps, last = [int(step) if step.isdigit() else step for step in re.findall(r"[\w-]+", path)]
    node = content
    for step in steps:
        node = node[step]
    node[last] = value
    return content


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        ("type", "mdp", "'mdp' is not supported"),
        ("features[0]", "arrays", "'arrays' is not supported"),
        ("variables[2].type", "clock", "'clock' is not supported"),
        ("automata[0].edges[1].gaurd", {}, "did you mean 'guard'"),
        ("automata[0].edges[1].guard.exp", "borken", "did you mean 'broken'"),
        ("automata[0].edges[1].guard.exp", 3, "must be of type bool"),
        ("automata[0].edges[1].guard.exp", {"op": "sin", "exp": 1}, "'sin' is not supported"),
        ("automata[0].edges[1].destinations", {}, "expected an array"),
        ("automata[0].edges[0].destinations[0].location", "gone", "unknown location"),
        ("automata[0].edges[0].destinations[0].assignments[0].ref", "n", "is a constant"),
        ("functions[0].body", call("inverse", op("+", "k", 1)), "recursion"),
        ("system.syncs[0].synchronise", ["mend", None], "an entry for each"),
    ],
)
def test_a_fault_is_told_with_its_path(path, value, words):
    with pytest.raises(bluemoon.Error, match=words) as caught:
        loaded(changed(machine(), path, value))
    assert f"at $.{path}" in str(caught.value)


def test_faults_that_only_a_state_reveals():
    with pytest.raises(bluemoon.ModelError, match=r"edges\[1\]: the probabilities of the destinations do not sum"):
        loaded(changed(machine(), "automata[0].edges[1].destinations[0].probability.exp", 0.5)).chain()
    writers = (automaton(name, edge(True, to(("x", 1)), action="a")) for name in "pq")
    with pytest.raises(bluemoon.ModelError, match="two synchronised edges set 'x'"):
        loaded(file("dtmc", [bounded("x", 1)], *writers, syncs=[["a", "a"]])).chain()


def test_a_property_that_is_not_supported_leaves_the_others(cli):
    Path("m.jani").write_text(json.dumps(climb("dtmc", [{"op": "CVaRmin"}, eventually(op("=", "x", 3))])))
    refused, answered = (outcome := cli("m.jani", "--json")).results
    assert (outcome.code, answered["value"]) == (1, 1)
    assert "'CVaRmin' is not supported" in refused["error"]


def test_a_model_is_pickled_with_its_properties():
    model = loaded(machine(), T=2)
    value, copy = model.solve(model.properties[1]).value, pickle.loads(pickle.dumps(model))
    assert copy.solve(copy.properties[1]).value == value
