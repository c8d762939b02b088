"""The forms of properties and filters, on chains small enough to solve on paper."""

import math

import pytest

import bluemoon

# From 0 to 3, one step up with probability 1/2.
CLIMB = """const k=2; formula half=x/2; label "top"=x=3;
    module m x:[0..3]; [up] x<3 -> 0.5:(x'=x+1) + 0.5:true; endmodule
    rewards "steps" [up] true:1; endrewards rewards "height" true:x; x=3:1; endrewards"""


@pytest.fixture(scope="module")
def climb():
    return bluemoon.loads(f"dtmc {CLIMB}")


# fmt: off
ANSWERS = {
    "k+x+half": 2.0, '"init"': True, '"deadlock"': False, "P=?[F x>0 & x<2]": 1.0, "Pmin=?[X x=1]": 0.5,
    "P=?[F<=k+1 x=3]": 0.125, "P=?[F<=k (x=2)]": 0.25, "P=?[F<4 x=3]": 0.125, "P=?[F<=min(3,4) x=3]": 0.125,
    "P=?[F=2 x=1]": 0.5, "P=?[F>1 x=0]": 0.25, "P=?[F>=1 x=0]": 0.5, "P=?[F[1,2] x=1]": 0.75, "P=?[F<=0 x=0]": 1.0,
    "P=?[x=0 U[2,2] x=1]": 0.25, "P=?[G<=2 x=0]": 0.25, "P=?[x=0 W<=2 x=2]": 0.25, "P=?[x=1 R x<2]": 1.0,
    "P=?[!(F<=1 x=1)]": 0.5, "P=?[X P=?[X x=2]>0.2]": 0.5, "P>0[F P>0[F x=0]]": True, "P>=0.5[X x=1]": True,
    "P>0.5[X x=1]": False, "P=?[F<=2 x=2]/P=?[X x=1]": 0.5, 'S=?["top"]': 1.0, 'S<1/2["top"]': False,
    'R=?[F "top"]': 6.0, "Rmax=?[C]": 6.0, 'R{"steps"}min=?[C<=2]': 2.0, "R=?[C<=0]": 0.0, "R=?[I=1]": 0.0,
    "R{k}=?[I=2]": 1.0, "R{2}=?[C]": math.inf, "R{2}=?[S]": 4.0, "R{2}=?[F x=2]": 2.0, "R=?[F false]": math.inf,
    "R=?[F x=0]": 0.0, "R<7[F x=3]": True,
    "filter(min,x,x>0)": 1, "filter(max,half)": 1.5, "filter(sum,x)": 6, "filter(+,x)": 6, "filter(avg,x)": 1.5,
    "filter(count,x>1)": 2, "filter(forall,x>0)": False, "filter(&,x>0,x=1)": True, 'filter(|,"top")': True,
    "filter(first,x,x>1)": 2, 'filter(state,x,"deadlock")': 3, "filter(range,x,x>0)": (1, 3),
    "filter(min,x,filter(argmax,mod(x,3)))": 2, "filter(count,filter(argmin,mod(x,3)))+1": 3, "filter(print,x+1)": 1,
    "P=?[X x=3 {x=2}]": 0.5, "P=?[X x=3 {x>1}{max}]": 1.0, "P=?[X x=3 {x>1}{min}{max}]": (0.5, 1.0),
    "P>0[X x=3 {x>1}]": True, "P>0[X x=3 {x>0}]": False,
}
FAULTS = {
    "syntax error": ["P=1[F x=1]", "P=?[F x=1", "P=?[X<=1 x=1]", "R=?[C<2]", "P=?[]", "formula f=1;"],
    "time bound": ["P=?[G F<=2 x=1]", "A[G<=1 x=1]"],
    "co-safe": ["R=?[x=0 W x=1]"],
    "invalid bound": ["P=?[F<=2.0 x=1]", "P=?[F<0 x=1]", "P=?[F<=-1 x=1]", "P=?[F[2,1] x=1]", "R=?[I=4/2]"],
    "invalid threshold": ["P>2[F x=1]", "S>-1[x=1]"],
    "invalid reward structure": ["R{0}=?[C]", "R{3}=?[C]"],
    "did you mean": ['P=?[F "tpo"]', 'R{"step"}=?[C]', "filter(summ,x)", "haf"],
    "in quotes": ["P=?[F top]"],
    "must not depend on the state": ["P=?[F<=x x=1]", "P>x[F x=1]"],
    "type error": ["P=?[F x]", "filter(count,x)", "filter(sum,true)", "filter(range,x)+1", "P=?[F P=?[X x=1]]"],
    "no reachable state": ["filter(count,true,x>3)"],
    "exactly one state": ["filter(state,x)"],
    "already in use": ['"top": true', "const k=1; k"],
    "in terms of itself": ['"a": "b"; "b": "a"'],
}
# fmt: on


@pytest.mark.parametrize(("query", "expected"), ANSWERS.items())
def test_answer(climb, query, expected):
    value = climb.solve(query).value
    assert type(value) is type(expected)
    assert value == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize(("query", "cause"), [(query, cause) for cause, found in FAULTS.items() for query in found])
def test_fault(climb, query, cause):
    with pytest.raises(bluemoon.Error, match=cause) as caught:
        climb.solve(query)
    assert caught.value.line == 1 and query in str(caught.value)


def test_a_ctmc_ignores_strictness_and_keeps_its_loops():
    model = bluemoon.loads(f"ctmc {CLIMB}")
    expected = {
        "P=?[F<2 x>0]": 1 - math.exp(-1),
        "P=?[X x=1]": 0.5,
        "P=?[x=0 U[2,2] x=1]": 0,
        "P=?[F>0 x=0]": 1,
        'R=?[F "top"]': 6,
    }
    assert {query: model.solve(query).value for query in expected} == pytest.approx(expected, rel=1e-9, abs=0)


def test_a_property_file(climb):
    text = """ "twice": 2*"once"  "once": P=?[F<=T "low"];  label "low"=x=1; const T; const unused;
        k
        -1;;
        // a comment
        P=?[F<=unused x=1]"""
    *complete, incomplete = climb.loads_properties(text, constants={"T": 1})
    assert [(query.name, climb.solve(query).value) for query in complete] == [("twice", 1), ("once", 0.5), (None, 1)]
    with pytest.raises(bluemoon.ConstantError, match="'unused' has no value"):
        climb.solve(incomplete)


def test_several_initial_states():
    model = bluemoon.loads(f"dtmc {CLIMB} init x<2 endinit")
    expected = {"x=0": False, "x!=0": False, "x<2": True, "x": (0, 1), "P=?[F x=3]": (1, 1), "k": 2, "filter(max,x)": 3}
    assert {query: model.solve(query).value for query in expected} == expected


@pytest.mark.parametrize(("value", "cause"), [("x-1/0", "not finite"), ("1/x", "not finite"), ("0/x", "not finite")])
def test_a_bad_reward_is_an_error_once_it_is_used(value, cause):
    model = bluemoon.loads(f'dtmc {CLIMB}\nrewards "bad" true:{value}; endrewards')
    assert model.solve("R=?[C<=1]").value == 1
    with pytest.raises(bluemoon.ModelError, match=f"{cause} in the state.*x=0"):
        model.solve('R{"bad"}=?[C<=1]')


@pytest.mark.parametrize(("opening", "closing"), [("P>0[X ", "]"), ("filter(exists,", ")")])
def test_nesting_works_or_is_refused_by_name(climb, opening, closing):
    assert climb.solve(opening * 30 + "x=3" + closing * 30).value is True
    with pytest.raises(bluemoon.LimitError, match="nested too deeply"):
        climb.solve(opening * 3000 + "x=3" + closing * 3000)


def test_a_long_chain_of_named_properties_works_or_is_refused_by_name(climb):
    text = '"p0": x=3;' + "".join(f'"p{n + 1}": P>0[X "p{n}"];' for n in range(1000))
    properties = climb.loads_properties(text)
    assert climb.solve(properties[30]).value is True
    with pytest.raises(bluemoon.LimitError, match="nested too deeply"):
        climb.solve(properties[-1])
