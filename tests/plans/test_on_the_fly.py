import math

import pytest
from covering import SEEDS, assert_nominal_coverage

import bluemoon
from bluemoon.engines import choice

FLY = {"engine": "onthefly", "seed": 1}
UNBOUNDED_QUEUE = """ctmc
    const double mu = 2;
    module queue
      n : int init 1;
      [arrive] true -> 1 : (n'=n+1);
      [] n>0 -> mu : (n'=n-1);
    endmodule
    rewards "time" true : 1; endrewards
    rewards "late" [arrive] n>=20 : 3; endrewards
"""
COUNTER = "module counter arrivals : int; [arrive] true -> (arrivals'=arrivals+1); endmodule"
PARTS = """ctmc
    global alarm : bool;
    module first a : [0..3]; [] a<3 -> 0.05 : (a'=a+1); [] a>0 -> 1 : (a'=a-1); endmodule
    module second = first [a=b] endmodule
    module third = first [a=c] endmodule
    module bell [] a+b>0 & !alarm -> 0.1 : (alarm'=true); [] alarm -> 1 : (alarm'=false); endmodule
    label "down" = a>=2 & (b>=2 | c=3);
"""
SLOTS = """dtmc
    module walk
      x : [0..9] init 1;
      [go] x<9 -> 0.1 : (x'=x+1) + 0.4 : true + 0.5 : (x'=max(x-1, 0));
      [go] x=9 -> (x'=3);
    endmodule
    module coin y : bool; [] true -> 0.5 : (y'=!y) + 0.5 : true; [go] true -> true; endmodule
    rewards [go] x>=8 : 2; x=9 : 1; endrewards
    rewards "steps" true : 1; endrewards
"""


def assert_covers(result, exact):
    assert result.converged, result.warnings
    assert result.interval_at(0.9999).holds(exact), (result.value, exact)


@pytest.mark.long
@pytest.mark.parametrize(
    ("query", "exact"),
    [
        ("P=? [ n>0 U n=40 ]", 1 / (2**40 - 1)),
        ("S=? [ n>=30 ]", 2.0**-30),
        ('R{"late"}=? [ S ]', 3 * 2.0**-20),
        ('R{"time"}=? [ F n=25 ]', 2**26 - 2 - 25 - 1),
        ("S=? [ n>=20 ] / S=? [ n>=10 ]", 2.0**-10),
    ],
)
def test_an_unbounded_queue_has_its_closed_forms(query, exact):
    result = bluemoon.loads(UNBOUNDED_QUEUE).estimate(query, **FLY)
    assert_covers(result, exact)
    assert (result.importance, result.states) == ("comp", None)


@pytest.mark.parametrize(
    "query",
    [
        "P=? [ x>0 U x=9 ]", "P=? [ F<=30 x=9 ]", "P=? [ x>0 U[20,25] x>=7 ]", "P=? [ X x=1 ]", "P=? [ G<=20 x<8 ]",
        "S=? [ x=9 & y ]", "R=? [ S ]", 'R{"steps"}=? [ F x=9 ]', 'R{"steps"}=? [ F x=0 ]', 'P=? [ !"init" U x=9 ]',
        "filter(state, P=? [ x>0 U x=9 ], x=4 & y)",
    ],
)  # fmt: skip
def test_a_synchronised_dtmc_agrees_with_the_solver(query):
    result = bluemoon.loads(SLOTS).estimate(query, validate=True, **FLY)
    assert_covers(result, result.exact)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "effort"},
        {"method": "weighted"},
        {"thresholds": "smc"},
        {"thresholds": "es"},
        {"thresholds": [3, 6, 9]},
        {"ifun": "log(n+1,2)"},
        {"strategy": "nosplit"},
    ],
)
def test_all_methods_run_on_the_fly(options):
    assert_covers(bluemoon.loads(UNBOUNDED_QUEUE).estimate("P=? [ n>0 U n=12 ]", **FLY, **options), 1 / 4095)


@pytest.mark.parametrize(
    "query", ["P=? [ F<=3 x=2 ]", "R=? [ C<=400 ]", 'R{"steps"}=? [ I=5 ]', 'R{"steps"}=? [ F x=3 ]']
)
def test_plain_sampling_runs_on_the_fly(query):
    result = bluemoon.loads(SLOTS.replace("init 1", "init 7" if "C" in query else "init 1")).simulate(
        query, validate=True, simpathlen=10**6, **FLY
    )
    assert_covers(result, result.exact)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compose": "+"},
        {"compose": "*"},
        {"compose": "max"},
        {"compose": "(max,+)"},
        {"compose": "+,*", "post": "exp:2"},
        {"compose": "2*first + max(second, third)", "post": "shift:1"},
    ],
)
@pytest.mark.long
def test_each_composition_covers_at_the_nominal_rate(options):
    model, query = bluemoon.loads(PARTS), 'S=? [ "down" ]'
    exact = float(model.solve(query))
    results = [
        model.estimate(query, strategy="comp", engine="onthefly", precision="40%", seed=s, jobs=1, **options)
        for s in SEEDS
    ]
    assert_nominal_coverage([result.interval for result in results], exact)
    assert sum(map(float, results)) / len(results) == pytest.approx(exact, rel=0.06, abs=0)


@pytest.mark.parametrize(
    ("goal", "expected"),
    [
        ("a=3 & b>=2", lambda a, b, c, alarm: a + min(b, 2)),
        ("a+b+c>=5", lambda a, b, c, alarm: min(a + b + c, 5)),
        ("!(a<3 | b=0)", lambda a, b, c, alarm: a + min(b, 1)),
        ("a=3 | b>=1", lambda a, b, c, alarm: max(a, 3 * min(b, 1))),
        ("alarm & c=3", lambda a, b, c, alarm: alarm + c),
        ("(a<2) => false", lambda a, b, c, alarm: min(a, 2)),
        ("min(a, b)>=2", lambda a, b, c, alarm: min(a, 2) + min(b, 2)),
        ("(alarm ? c : 0)=3", lambda a, b, c, alarm: alarm + c),
        ("(a=3 ? 1 : 0) + (b=3 ? 1 : 0) + (c=3 ? 1 : 0) >= 2", lambda a, b, c, alarm: a + b + c - min(a, b, c)),
    ],
)
def test_importance_follows_the_structure_of_the_goal(goal, expected):
    model = bluemoon.loads(PARTS)
    found = model.estimate(f"S=? [ {goal} ]", strategy="comp", precision="100%", seed=1).importance_vector()
    assert found.tolist() == [expected(a, b, c, alarm) for alarm, a, b, c in model.chain().states.tolist()]


def test_a_huge_module_with_a_goal_that_would_explode_as_dnf():
    names = [f"d{n}" for n in range(60)]
    commands = "".join(f"[] !{d} -> 0.001 : ({d}'=true); [] {d} -> 1 : ({d}'=false);" for d in names)
    model = bluemoon.loads(f"ctmc module all {''.join(f'{d} : bool;' for d in names)} {commands} endmodule")
    goal = " & ".join(f"({' | '.join(names[group::4])})" for group in range(4))
    assert_covers(model.estimate(f"S=? [ {goal} ]", **FLY), (1 - 1.001**-15) ** 4)


def test_auto_goes_on_the_fly_by_counts_and_validation_explores_or_says_why_it_cannot(monkeypatch):
    monkeypatch.setattr(choice, "_MOST_STATES", 1000)
    result = bluemoon.loads(UNBOUNDED_QUEUE).estimate("P=? [ n>0 U n=20 ]", validate=True, seed=1)
    assert_covers(result, 1 / (2**20 - 1))
    assert result.exact == pytest.approx(1 / (2**20 - 1), rel=1e-7, abs=0)
    result = bluemoon.loads(UNBOUNDED_QUEUE).estimate("S=? [ n>=20 ]", validate=True, seed=1)
    assert result.exact is None
    assert ["on the fly" in result.warnings[0], "not validated" in result.warnings[1]] == [True, True]


@pytest.mark.long
def test_a_model_that_never_regenerates_gets_batch_means():
    model, options = bluemoon.loads(UNBOUNDED_QUEUE + COUNTER), {"ifun": "n + 0*arrivals", "precision": "40%"}
    results = [model.estimate("S=? [ n>=16 ]", engine="onthefly", seed=seed, **options) for seed in SEEDS]
    assert "batch means" in " ".join(results[0].details.log)
    assert all(result.converged for result in results)
    assert_nominal_coverage([result.interval for result in results], 2.0**-16)
    assert sum(map(float, results)) / len(results) == pytest.approx(2.0**-16, rel=0.07, abs=0)


def test_a_counter_that_nothing_reads_does_not_keep_a_model_from_regenerating():
    counted, plain = (bluemoon.loads(UNBOUNDED_QUEUE + more).estimate("S=? [ n>=16 ]", **FLY) for more in (COUNTER, ""))
    assert "batch means" not in " ".join(counted.details.log)
    assert counted.interval.holds(2.0**-16)
    assert counted.steps == pytest.approx(plain.steps, rel=0.2)


def test_an_unstable_queue_has_no_confident_steady_state():
    result = bluemoon.loads(UNBOUNDED_QUEUE, constants={"mu": 0.5}).estimate("S=? [ n<=30000 ]", **FLY)
    assert not result.converged
    assert "no sign of a steady state" in result.warnings[-1]


def test_a_seldom_chosen_bottom_component_is_not_missed():
    model = bluemoon.loads("""dtmc module m x : [0..3];
        [] x=0 -> 0.99 : (x'=1) + 0.01 : (x'=3); [] x=1 -> 0.999 : true + 0.001 : (x'=2);
        [] x=2 -> (x'=1); endmodule""")
    assert_covers(model.estimate("S=? [ x>=2 ]", **FLY), 0.01 + 0.99 * 0.001 / 1.001)


def test_runs_that_never_end_are_cut_off_and_accounted_for():
    model = bluemoon.loads(UNBOUNDED_QUEUE, constants={"mu": 0.5})
    result = model.estimate("P=? [ F n=0 ]", steplimit=500, **FLY)
    assert result.status == "stopped"
    assert result.truncated == pytest.approx(0.5, rel=0.2)
    assert result.interval.low < 0.5
    assert result.interval.high > 0.95
    assert any("cut off" in warning for warning in result.warnings)


def test_a_run_that_is_stuck_for_good_makes_a_reward_infinite():
    model = bluemoon.loads(
        "dtmc module m x : [0..2]; [] x=0 -> 0.5 : (x'=1) + 0.5 : (x'=2); endmodule rewards true : 1; endrewards"
    )
    assert model.estimate("R=? [ F x=2 ]", **FLY).value == math.inf


@pytest.mark.parametrize(
    ("change", "query", "options", "words"),
    [
        ("[0..15]", "P=? [ n>0 U n=20 ]", {}, r"'n' would become 16.*state \(n=15\)"),
        ("int", "P=? [ n>0 U n=20 ]", {"ifun": "mod(n, 5-n)"}, r"positive second argument, in the state \(n=5\)"),
        ("int", "P=? [ n>0 U P>0.5 [ X n=9 ] ]", {}, "without a chain"),
        ("int", "P=? [ n>0 U n=20 ]", {"strategy": "bfs"}, "needs the chain"),
        ("int", "P=? [ n>0 U n=20 ]", {"compose": "queu"}, "did you mean 'queue'"),
    ],
)
def test_faults_on_the_fly_name_their_cause(change, query, options, words):
    with pytest.raises(bluemoon.Error, match=words):
        bluemoon.loads(UNBOUNDED_QUEUE.replace(": int", f": {change}")).estimate(query, **FLY, **options)


def test_threads_do_not_change_the_result():
    model = bluemoon.loads(PARTS)
    assert model.estimate('S=? [ "down" ]', jobs=1, **FLY) == model.estimate('S=? [ "down" ]', jobs=3, **FLY)
