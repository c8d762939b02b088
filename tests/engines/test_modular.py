"""Exact values from independent parts, beside the whole chain and closed forms."""

import math
import random

import pytest
from explained_models import parts, total
from scipy import stats

import bluemoon


def near(value, rel=1e-9):
    return pytest.approx(value, rel=rel, abs=0)


def random_system(generator, repair):
    """Four small modules, of which two may be tied together."""
    modules = []
    for n in range(4):
        load = "*(1+x0)" if n == 1 and generator.random() < 0.5 else ""
        up, down = (10 ** generator.uniform(-6, 1) for _ in range(2))
        back = f"[fix] x{n}>0 -> {down} : (x{n}'=x{n}-1);".replace("fix", f"fix{n}") if repair else ""
        modules.append(f"module m{n} x{n} : [0..2]; [] x{n}<2 -> {up}{load} : (x{n}'=x{n}+1); {back} endmodule")
    rewards = 'rewards "time" true : 2; endrewards rewards "cost" x0>0 | x3>1 : x1+x2*x3; true : 0.5*x2;'
    return f"ctmc {' '.join(modules)} {rewards} {'[fix2] x0=0 : 3;' if repair else ''} endrewards"


def random_formula(generator, depth, monotone):
    a, b, c = (f"x{n}" for n in generator.sample(range(4), 3))
    if not depth:
        rising = [f"{a}>0", f"{a}=2", f"{a}+{b}+{c}>=3", f"0.1*{a}+0.2*{b}>=0.3", f"min({a},{b})>0", f"{a}+{b}=4"]
        others = [f"{a}={b}", f"{a}*{b}>{c}", f"mod({a}+{b},2)=0", f"({a}>0 ? {b} : {c})<2", f"1.5<{a}-{b}+0.6"]
        return generator.choice(rising if monotone else rising + others)
    left, right = (random_formula(generator, depth - 1, monotone) for _ in range(2))
    return f"(({left}) {generator.choice(['&', '|'] if monotone else ['&', '|', '=>', '<=>', '& !'])} ({right}))"


def assert_same(model, queries):
    for query in queries:
        joined = model.solve(query, engine="modular")
        assert joined.method == "modular"
        assert joined.value == near(model.solve(query, engine="explicit").value, 2e-9), query


@pytest.mark.parametrize("seed", range(12))
def test_values_at_a_moment_and_in_the_long_run(seed):
    generator = random.Random(seed)
    model = bluemoon.loads(random_system(generator, repair=True))
    goal = random_formula(generator, 2, monotone=False)
    rewards = ['R{"cost"}=? [ S ]', 'R{"cost"}=? [ I=3 ]']
    assert_same(model, [f"S=? [ {goal} ]", f"1 - S=? [ {goal} ]", f"P=? [ F[50,50] {goal} ]", *rewards])


@pytest.mark.parametrize("seed", range(12))
def test_a_goal_that_is_never_left(seed):
    generator = random.Random(seed)
    model = bluemoon.loads(random_system(generator, repair=False))
    goal = random_formula(generator, 2, monotone=True)
    assert_same(
        model, [f"P=? [ F<=2 {goal} ]", f"P=? [ G<=90 !{goal} ]", f"P=? [ F[1,2] {goal} ]", f"R=? [ F {goal} ]"]
    )


@pytest.mark.long
@pytest.mark.parametrize("rate", [1e-6, 0.3])
@pytest.mark.parametrize("period", ["1insp2", "3insp4"])
def test_parts_that_are_renewed_together(rate, period):
    events = " ".join(f"{name} lambda={rate * n} phases=2 interval=1;" for n, name in enumerate("ABCD", 1))
    model = bluemoon.loads(f"toplevel T; T 2of3 A B G; G pand C D; I {period} T; {events}")
    paths = ["F<=0.01", "F<=300", "F[40,40]", "F", "G<=5 !"]
    assert_same(model, ['S=? [ "failed" ]', 'R=? [ F "failed" ]', *(f'P=? [ {path}"failed" ]' for path in paths)])
    assert model.solve('S=? [ "failed" ]', engine="modular").details.parts.number == 3


RENEWED = "ctmc module m x : [0..2]; y : [0..2]; {} [] true -> 1 : (x'=0) & (y'=0); endmodule"


def test_a_brief_phase_between_renewals_is_not_missed():
    moves = "[] x<2 -> {} : (x'=x+1); [] y=0 -> 1e-6 : (y'=1);"
    queries = ["P=? [ F[2,2] x=1 | y=1 ]", "P=? [ F<=2 x=2 & y=1 ]"]
    assert_same(bluemoon.loads(RENEWED.format(moves.format(100))), queries)
    with pytest.raises(bluemoon.Error, match="beside the fastest part"):
        bluemoon.loads(RENEWED.format(moves.format(1e5))).solve(queries[0], engine="modular")


def test_long_cycles_count_where_renewals_do_harm():
    moves = " ".join(f"[] {name}=0 -> 0.5 : ({name}'=1) + 0.5 : ({name}'=2);" for name in "xy")
    assert_same(bluemoon.loads(RENEWED.format(moves)), ["P=? [ G<=100 !(x=1 | y=1) ]"])


def test_a_large_reward_does_not_lift_an_underflow():
    moves = "[] x=0 -> 1 : (x'=1); [] y=0 -> 1 : (y'=1);"
    model = bluemoon.loads(f"ctmc module m x : [0..1]; y : [0..1]; {moves} endmodule rewards x+y=0 : 1e20; endrewards")
    assert model.solve("R=? [ I=300 ]", engine="modular").value == near(1e20 * math.exp(-600))
    with pytest.raises(bluemoon.Error, match="below the range of a double"):
        model.solve("R=? [ I=1000 ]", engine="modular")


def test_an_estimate_on_a_vast_chain_is_validated():
    model = bluemoon.loads("ctmc " + parts("unit", 200, 1e-5))
    result = model.estimate(f"S=? [ {total('unit', 200)}>=4 ]", validate=True, seed=1)
    assert result.exact == near(stats.binom.sf(3, 200, 1e-5 / (1 + 1e-5)))


def test_tiny_values_keep_their_digits_or_are_reported():
    model = bluemoon.loads("ctmc " + parts("unit", 100, 1e-6))
    result = model.solve(f"S=? [ {total('unit', 100)}>=50 ]")
    assert (result.method, result.value) == ("modular", near(stats.binom.sf(49, 100, 1e-6 / (1 + 1e-6))))
    assert model.solve(f"S=? [ {total('unit', 100)}>=90 ]").status == "underflow"
    assert model.solve(f"S<1e-200 [ {total('unit', 100)}>=50 ]").value is True


def test_the_size_of_the_whole_chain_is_still_given():
    model = bluemoon.loads(random_system(random.Random(1), repair=False))
    joined, whole = (model.solve("P=? [ F<=1 x0+x1+x2+x3>6 ]", engine=engine) for engine in ("modular", "explicit"))
    assert (joined.states, joined.transitions) == (whole.states, whole.transitions)


def test_large_parts_and_stiff_ones():
    queues = "".join(
        f"module m{n} q{n} : [0..3000]; [] q{n}<3000 -> {n} : (q{n}'=q{n}+1);"
        f" [] q{n}>0 -> 4 : (q{n}'=q{n}-1); endmodule "
        for n in (1, 2)
    )
    assert bluemoon.loads(f"ctmc {queues}").solve("S=? [ q1>=50 & q2>=100 ]").value == near(4.0**-50 * 2.0**-100)
    stiff = bluemoon.loads("toplevel T; T and A B; A lambda=1e-12; B lambda=1e6;")
    assert stiff.solve('R=? [ F "failed" ]', engine="modular").value == near(1e12)
    assert stiff.solve('P=? [ G<=1e14 !"failed" ]', engine="modular").value == near(math.exp(-100))


def test_modules_that_step_together_and_automata():
    coins = "".join(
        f"module m{n} c{n} : bool; [t] true -> 0.{n} : (c{n}'=!c{n}) + 1-0.{n} : true; endmodule " for n in (1, 2)
    )
    assert_same(bluemoon.loads(f"dtmc {coins}"), ["S=? [ c1 & c2 ]", "P=? [ F[3,3] c1 & !c2 ]"])
    units = "".join(
        f"module m{n} d{n} : bool; up : clock; down : clock; [] !d{n} @ up -> (d{n}'=true) & (down'=erlang(2, 3));"
        f" [] d{n} @ down -> (d{n}'=false) & (up'=exponential(0.0{n})); endmodule "
        for n in (1, 2)
    )
    assert_same(bluemoon.loads(units), ["S=? [ d1 & d2 ]", "P=? [ F[2,2] d1 & d2 ]"])


FLIP = "dtmc module a x : bool; [t] true -> (x'=!x); endmodule module b y : bool; [t] true -> (y'=!y); endmodule"


@pytest.mark.parametrize(
    ("text", "query", "words"),
    [
        ("ctmc " + parts("x", 2, 1), "P=? [ F<=1 x1+x2=2 ]", "may be left again"),
        ("ctmc " + parts("x", 2, 1).replace("=1 ->", "=2 ->"), "P=? [ F<=1 x1+x2=1 ]", "may be left again"),
        ("ctmc " + parts("x", 2, 1), "P=? [ x1=0 U x2=1 ]", "it gives only"),
        ("ctmc " + parts("x", 2, 1), "S=? [ P>0 [ F x1=1 ] ]", "one operator"),
        ("ctmc " + parts("x", 2, 1), 'S=? [ "init" ]', "variables and labels"),
        ("dtmc " + parts("x", 2, 1).replace("[]", "[go]", 1), "S=? [ x1=1 ]", "take steps from each other"),
        (FLIP, "S=? [ x & y ]", "periodic"),
    ],
)
def test_where_it_does_not_apply_it_says_why(text, query, words):
    model = bluemoon.loads(text)
    with pytest.raises(bluemoon.PropertyError, match=f"'modular' does not apply: .*{words}"):
        model.solve(query, engine="modular")
    assert model.solve(query).method == "numerical"


def test_a_diagram_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("bluemoon.modular.diagram._ROOMS", (2**8,))
    order = list(range(1, 61))
    random.Random(1).shuffle(order)
    goal = " & ".join(
        " | ".join(f"x{a}+x{b}=2" for a, b in zip(o[::2], o[1::2], strict=True)).join("()")
        for o in (range(1, 61), order)
    )
    with pytest.raises(bluemoon.PropertyError, match="decision diagram of the goal has over"):
        bluemoon.loads("ctmc " + parts("x", 60, 1)).solve(f"S=? [ {goal} ]", engine="modular")


def test_a_modular_value_is_explained():
    model = bluemoon.loads("ctmc const double f = 1e-4;" + parts("unit", 30, "f"))
    result = model.solve(f"S=? [ {total('unit', 30)}>=3 ]", explain=True)
    assert (result.method, result.routes[0].summary) == ("modular", "3 of unit1 ... unit30 go from 0 to 1")
    assert result.sensitivity[0].elasticity == near(3, 1e-3)
