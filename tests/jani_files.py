"""Small JANI files, written in few words."""

import json

import bluemoon


def op(operator, left, right):
    return {"op": operator, "left": left, "right": right}


def call(function, *arguments):
    return {"op": "call", "function": function, "args": list(arguments)}


def bounded(name, high, initial=0):
    kind = {"kind": "bounded", "base": "int", "lower-bound": 0, "upper-bound": high}
    return {"name": name, "type": kind} | ({} if initial is None else {"initial-value": initial})


def transient(name, kind="real", initial=0):
    return {"name": name, "type": kind, "transient": True, "initial-value": initial}


def to(*writes, location="l", chance=None):
    """Each write is a variable, its value and perhaps an index."""
    assignments = [dict(zip(("ref", "value", "index"), write, strict=False)) for write in writes]
    return {"location": location, "assignments": assignments} | ({"probability": {"exp": chance}} if chance else {})


def edge(guard, *destinations, rate=None, action=None, location="l"):
    extras = {"rate": None if rate is None else {"exp": rate}, "action": action}
    parts = {"location": location, "guard": {"exp": guard}, "destinations": list(destinations)}
    return parts | {key: value for key, value in extras.items() if value}


def automaton(name, *edges, locations=({"name": "l"},), **more):
    first = [locations[0]["name"]]
    return {"name": name, "locations": list(locations), "initial-locations": first, "edges": list(edges)} | more


def file(kind, variables, *automata, syncs=(), asked=(), **more):
    actions = sorted({action for vector in syncs for action in vector if action})
    initially = {"op": "filter", "fun": "values", "states": {"op": "initial"}}
    return {
        "jani-version": 1,
        "name": "test",
        "type": kind,
        "features": ["derived-operators", "functions", "state-exit-rewards"],
        "actions": [{"name": action} for action in actions],
        "variables": variables,
        "automata": list(automata),
        "system": {
            "elements": [{"automaton": each["name"]} for each in automata],
            "syncs": [{"synchronise": vector, "result": next(filter(None, vector))} for vector in syncs],
        },
        "properties": [{"name": f"p{n}", "expression": initially | {"values": p}} for n, p in enumerate(asked)],
    } | more


def loaded(content, **constants):
    return bluemoon.loads(json.dumps(content), constants=constants)


def values(content, **constants):
    model = loaded(content, **constants)
    return [model.solve(query).value for query in model.properties]


def eventually(goal, **bounds):
    return {"op": "Pmin", "exp": {"op": "F", "exp": goal} | {k.replace("_", "-"): v for k, v in bounds.items()}}


def expected(value, *accumulate, **ends):
    summed = {"accumulate": list(accumulate)} if accumulate else {}
    return {"op": "Emin", "exp": value} | summed | {key.replace("_", "-"): end for key, end in ends.items()}


def machine():
    """It fails at the rate 1/n, and a repair takes the mean time 1/2 and costs 3 or 5."""
    places = [{"name": "up"}, {"name": "down", "transient-values": [{"ref": "broken", "value": True}]}]
    repairs = to(("cost", 3), location="up", chance=0.75), to(("cost", 5), location="up", chance=0.25)
    return file(
        "ctmc",
        [transient("broken", "bool", False), transient("cost"), bounded("x", 1)],
        automaton(
            "m",
            edge(True, to(("x", op("-", 1, "x")), location="down"), rate=call("inverse", "n"), location="up"),
            edge(True, *repairs, rate=2, location="down", action="mend"),
            locations=places,
        ),
        syncs=[["mend"]],
        constants=[{"name": "n", "type": "int", "value": 4}, {"name": "T", "type": "real"}],
        functions=[
            {"name": "inverse", "type": "real", "parameters": [{"name": "k", "type": "int"}], "body": op("/", 1, "k")}
        ],
        asked=[
            {"op": "Smin", "exp": "broken"},
            {"op": "Smax", "exp": "cost"},
            eventually("broken", time_bounds={"upper": "T"}),
            expected(1, "time", reach="broken"),
        ],
    )
