"""Any text ends in a result or in a bluemoon.Error."""

import copy
import json
import random
import warnings
from collections import Counter

import pytest
from jani_files import machine
from mutations import mutated

import bluemoon

MODEL = """ctmc const int N = 2; const double r = 1/4; formula f = min(x, N); global g : bool;
module a x : [0..N] init 1; [go] x < N & !g -> r : (x'=x+1) + 2^f : true; [] x > 0 -> (x'=mod(x,2)) & (g'=x=1);
endmodule module b = a [x=y, go=run] endmodule system a {go<-run} |[run]| b / {go} endsystem
label "full" = x = N ? true : y > floor(r); rewards "cost" [run] true : 2; g : log(4,2); endrewards"""
PROPERTIES = [
    'const double T = 2; label "l" = x > 0; "p": P=? [ "l" U[1,T] y = 2 ]; 1 - "p"; P>=1 [ G<=3 !"deadlock" ]',
    'R{"cost"}=? [ C<=2 ] / R{1}=? [ S ]; R=? [ F "full" {g}{max} ]; R=? [ I=1 ]; S>0.5 [ P<1 [ X g ] ]',
    "filter(avg, P=? [ g W>=1 x = 0 ], filter(argmax, f)); filter(print, floor(2 * S=? [ g ]), y < 2)",
    'P=? [ (G F g) => (x = 0 U (X "full")) ]; E [ G (g W X y = 1) ] | A [ F G g ]; R=? [ F (g & (X !g)) ]',
    "LRA=? [ g ]; T>2 [ F (x = 0 & (F g)) ]; R=? [ LRA ]; P<0.5 [ X (g <=> (F P>0 [ g R X g ])) ]",
]


def outcome_of(attempt, text):
    try:
        attempt(text)
    except bluemoon.Error as error:
        assert str(error).startswith("<"), text
        return "error"
    return "result"


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_models(seed):
    def build(text):
        # Only a model whose ranges are intact is sure to be small.
        model = bluemoon.loads(text)
        if "int N = 2;" in text and "x : [0..N]" in text:
            model.chain()

    generator = random.Random(seed)
    outcomes = Counter(outcome_of(build, mutated(MODEL, generator)) for _ in range(400))
    assert outcomes["result"] > 10 and outcomes["error"] > 10


@pytest.mark.long
@pytest.mark.parametrize("text", PROPERTIES, ids=["paths", "rewards", "filters", "LTL", "more LTL"])
def test_properties(text):
    def solve(text):
        for query in model.loads_properties(text):
            model.solve(query)

    model, generator = bluemoon.loads(MODEL), random.Random(text)
    outcomes = Counter(outcome_of(solve, mutated(text, generator)) for _ in range(200))
    assert outcomes["result"] > 10 and outcomes["error"] > 10


def with_a_value_changed(content, generator):
    """Some value in the tree is dropped, or replaced by another of its values or by an odd one."""
    slots, stack = [], [content]
    while stack:
        node = stack.pop()
        keys = list(node) if isinstance(node, dict) else range(len(node))
        slots += [(node, key) for key in keys]
        stack += [node[key] for key in keys if isinstance(node[key], dict | list)]
    (node, key), (other, other_key) = generator.choice(slots), generator.choice(slots)
    node[key] = generator.choice([copy.deepcopy(other[other_key])] * 9 + [None, True, -1, 0, 0.5, 1e300, "", [], {}])
    if generator.random() < 0.2:
        del node[key]
    return json.dumps(content)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
def test_jani(seed):
    def solve(text):
        model = bluemoon.loads(text)
        for query in model.properties:
            model.solve(query, timeout=5)

    generator, content = random.Random(seed), machine()
    content["constants"][1]["value"] = 2
    texts = [with_a_value_changed(copy.deepcopy(content), generator) for _ in range(300)]
    texts += [mutated(json.dumps(content), generator) for _ in range(100)]
    outcomes = Counter(outcome_of(solve, text) for text in texts)
    assert outcomes["result"] > 10 and outcomes["error"] > 10


TREE = """param x; toplevel "T"; "T" 2of3 "G" "H" C; "G" wsp A B; "H" pand< A C; D pdep=0.5 C B; Q seq A C; // a remark
    A lambda=2*x dorm=0.5 phases=2; B prob=0.1; C lambda=1e-1; W rate=2 shape=3; E lambda=1 interval=1 repair=3;
    I 2insp4 E;"""


@pytest.mark.parametrize("seed", range(3))
def test_fault_trees(seed):
    def solve(text):
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # that there is no constant x
            model = bluemoon.loads(text, constants={"x": 1})
        model.solve('P=? [ F<=1 "failed" ]', timeout=5)

    generator = random.Random(seed)
    outcomes = Counter(outcome_of(solve, mutated(TREE, generator)) for _ in range(300))
    assert outcomes["result"] > 10 and outcomes["error"] > 10
