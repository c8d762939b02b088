"""What models mean, and what is said about those that mean nothing."""

import pytest
from reference_models import transitions_of

import bluemoon

MODULE = "module m x:[0..1]; [] true -> true; endmodule"


def transitions(text, **constants):
    return transitions_of(bluemoon.loads(text, constants=constants).chain())


def test_items_come_in_any_order_and_in_old_spellings():
    text = "module m x:[0..N]; [] x=0 -> f:(x'=N); endmodule formula f=r*p; rate r=2*N; prob p=.25; const N=3;"
    assert transitions(f"{text} stochastic") == {((0,), (3,)): 1.5, ((3,), (3,)): 1}


def test_a_formula_is_substituted_as_if_in_parentheses():
    assert transitions("ctmc formula f=1+x; module m x:[1..2]; [] true -> 3*f:true; endmodule") == {((1,), (1,)): 6}


def test_function_and_filter_names_are_not_reserved():
    model = bluemoon.loads("dtmc module m floor:[1..2]; sum:bool; deadlock:int; T:[4..5]; endmodule")
    assert model.solve("floor(floor/2)+T+deadlock+(sum?1:0)").value == 4


def test_globals_come_first():
    assert bluemoon.loads(f"dtmc {MODULE} global g:bool;").variables == ("g", "x")


def test_weights_are_full_expressions_and_right_sides_see_the_old_state():
    command = "[] x=0 -> true?1:2:(x'=y)&(y'=x) + (2)+1:(x'=2);"
    found = transitions(f"ctmc module m x:[0..2]; y:[0..1] init 1; {command} endmodule")
    assert (found[(0, 1), (1, 0)], found[(0, 1), (2, 1)]) == (1, 3)


def test_renaming_is_simultaneous_and_reaches_formulas_constants_and_functions():
    found = transitions("""ctmc const N=2; const M=5; formula idle = x=0 & y=0;
        module c=b[y=z,run=walk,M=N] endmodule
        module b=a[x=y,y=x,go=run,N=M,min=max,unmatched=other] endmodule
        module a x:[0..1]; [go] idle -> min(N,3):(x'=1); endmodule""")
    # The variables are z, y, x.
    leaving_the_start = {target: rate for (source, target), rate in found.items() if source == (0, 0, 0)}
    assert leaving_the_start == {(0, 0, 1): 2, (0, 1, 0): 5, (1, 0, 0): 3}


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("x+y=3", {(0, 3), (1, 2), (2, 1), (3, 0)}),
        ("x=999 & y>998", {(999, 999), (999, 1000)}),
        ("x*y=997", {(1, 997), (997, 1)}),
        ("x>0 & mod(3,x)=0 & y=x", {(1, 1), (3, 3)}),
    ],
)
def test_init_block_makes_every_satisfying_valuation_initial(condition, expected):
    chain = bluemoon.loads(f"dtmc module m x:[0..1000]; y:[0..1000]; endmodule init {condition} endinit").chain()
    assert set(map(tuple, chain.states[chain.initial].tolist())) == expected


@pytest.mark.parametrize(
    ("system", "expected"),
    [
        ("system a||b endsystem", {(1, 1): 6}),
        ("system a|||b endsystem", {(1, 0): 2, (0, 1): 3}),
        ("system a|[go]|b endsystem", {(1, 1): 6}),
        ("system a/{go}||b endsystem", {(1, 0): 2, (0, 1): 3}),
        ("system (a||b)/{go} endsystem", {(1, 1): 6}),
        ("system a{go<-up}||b endsystem", {(1, 0): 2, (0, 1): 3}),
        ("system a{go<-up}|[up]|b endsystem", {(0, 1): 3}),
        ('system "left"||b endsystem system "left" a endsystem', {(1, 1): 6}),
    ],
)
def test_system_block(system, expected):
    modules = "module a x:[0..1]; [go] x=0 -> 2:(x'=1); endmodule module b y:[0..1]; [go] y=0 -> 3:(y'=1); endmodule"
    found = transitions(f"ctmc {modules} {system}")
    assert {target: rate for (source, target), rate in found.items() if source == (0, 0)} == expected


def test_given_constants_override_and_unknown_ones_are_pointed_out():
    with pytest.warns(UserWarning, match="siez"):
        model = bluemoon.loads(f"dtmc const size=1; const double p; {MODULE}", constants={"size": 4, "p": 1, "siez": 2})
    assert repr(model.solve("size*p").value) == "4.0"
    assert "no constant 'siez'" in model.warnings[0] and "'size'" in model.warnings[0]
    assert len(model.warnings) == 1


@pytest.mark.parametrize(("kind", "value"), [("int", 1.0), ("int", True), ("int", 2**31), ("bool", 1), ("double", "1")])
def test_a_given_constant_must_fit_its_type(kind, value):
    with pytest.raises(bluemoon.ConstantError, match="'k'"):
        bluemoon.loads(f"dtmc const {kind} k; {MODULE}", constants={"k": value})


def inside(commands, kind="dtmc"):
    return f"{kind}\nmodule m\n  count:[0..2];\n  {commands}\nendmodule"


def beside(items):
    return f"dtmc\n{MODULE}\n{items}"


# An @ marks where the message must point.
FAULTY = [
    (f"@mdp {MODULE}", "MDP"),
    (f"@{MODULE}", "MDP"),
    ("@dtmc", "at least one module"),
    (beside("@ctmc"), "twice"),
    (beside("const @k;"), "'k' has no value"),
    (beside("const k=@0.5;"), "const double"),
    (beside("const k=4@/2;"), "const double"),
    (beside("const k=@x;"), "must not depend on the state"),
    (beside("const k=2147483647@+1;"), "32-bit"),
    (beside("const @x=1;"), "already in use"),
    (beside("const @rate=1;"), "reserved word 'rate'"),
    (beside("formula @f=f+1;"), "in terms of itself"),
    (beside("const k=1@\nconst j=2;"), "expected ';'"),
    (beside("@/* remark */"), "comments start with //"),
    (beside("@modul n endmodule"), "did you mean 'module'"),
    (beside('label @"a b"=true;'), "name in double quotes"),
    (beside('label @"init"=true;'), "already in use"),
    (beside('label "a"=true; label "b"=@"a";'), "only in properties"),
    (beside("rewards @[go] true:1; endrewards"), "no command has the action 'go'"),
    (beside("module @n=m[a=b] endmodule"), "must rename the variable 'x'"),
    (beside("module n=m[x=y,@x=z] endmodule"), "renamed twice"),
    (beside("formula f=1; module n=m[x=y,@f=g] endmodule"), "cannot be renamed"),
    (beside("module n=m[x=@true] endmodule"), "reserved word 'true'"),
    (inside("[] true &@& true -> true;"), "single '&'"),
    (inside("[] true -> count@'=1;"), "an update is written as"),
    (beside("module n=@mm[x=y] endmodule"), "did you mean 'm'"),
    (beside("module n [] true -> (@x'=1); endmodule"), "belongs to 'm'"),
    (beside("global g:bool; module n [a] true -> (@g'=true); endmodule"), "cannot write the global"),
    (beside("global g:bool init @true; init true endinit"), "beside init"),
    (beside("init x@>1 endinit"), "no state satisfies"),
    (beside("system m||@m endsystem"), "twice"),
    (beside("module n endmodule @system m endsystem"), "leaves out the module 'n'"),
    (inside("@y:[1..1];"), "two values"),
    (inside("y:[0..1] init @2;"), "initial value 2 of 'y' is outside its range"),
    (inside("[] true -> true; @y:bool;"), "before its commands"),
    (inside("[] @cuont=0 -> true;"), "did you mean 'count'"),
    (inside("[] @count -> true;"), "must be of type bool"),
    (inside("[] count=@=0 -> true;"), "single '='"),
    (inside("[] count @\u2264 1 -> true;"), "less-than or equal to"),
    (inside("[] true -> (@count=1);"), "prime"),
    (inside("[] true -> (count'=count@/2);"), "must be of type int"),
    (inside("[] true -> (count'=1)&(@count'=2);"), "set twice"),
    (inside("[] true -> (@count'=count+1);"), r"would become 3, outside its range \[0..2\].*line 4.*count=2"),
    (inside("@[] true -> 0.5:true + 0.4:true;"), "sum to 0.9.*line 4.*count=0"),
    (inside("@[] true -> 0.5:true + 0.50000000001:true;"), "sum to 1.00000000001"),
    (inside("[] true -> count@-1:true;", "ctmc"), "negative.*count=0"),
    (inside("[] true -> 1@/count:true;", "ctmc"), "not finite.*count=0"),
    (inside("@[] true -> count:true;", "ctmc"), "all the rates are 0.*count=0"),
    (inside("[] true -> 1:true + 1e308:true + @1.5e308:true;", "ctmc"), "range of a double.*count=0"),
    (inside("[] count@*2147483647>=0 -> (count'=2);"), "32-bit.*count=2"),
    (inside("y:int init 2147483646; [] true -> (y'=y@+1);"), "32-bit.*y=2147483647"),
]


@pytest.mark.parametrize(("marked", "cause"), FAULTY)
def test_an_error_gives_its_place_its_line_and_its_cause(marked, cause, tmp_path):
    path, before = tmp_path / "faulty.prism", marked.partition("@")[0].split("\n")
    text, line, column = marked.replace("@", ""), len(before), len(before[-1]) + 1
    path.write_text(text, encoding="utf-8")
    with pytest.raises(bluemoon.Error, match=cause) as caught:
        bluemoon.load(path).chain()
    assert (caught.value.file, caught.value.line, caught.value.column) == (str(path), line, column)
    first, quoted, caret = str(caught.value).split("\n")
    assert first.startswith(f"{path}:{line}:{column}: ")
    assert (quoted, caret) == ("    " + text.split("\n")[line - 1], " " * (3 + column) + "^")
