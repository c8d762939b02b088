import math
import random
from pathlib import Path

import pytest
from covering import SEEDS, assert_nominal_coverage

import bluemoon

CLOCKS = {"engine": "onthefly", "seed": 1}
QUEUE = """
    const int c = 12; /* places,
    in all */ const float load = 1.0/2;
    module Source gap : clock; [arrive!] @ gap -> (gap'=exponential(load)); endmodule
    module Queue
      n : [0..c] init 1;
      service : clock;
      [arrive?] n==0 -> (n'=1) & (service'=SERVICE);
      [arrive?] n>0 & n<c -> (n'=n+1);
      [] n==1 @ service -> (n'=0);
      [] n>1 @ service -> (n'=n-1) & (service'=SERVICE);
    endmodule
    properties P( n>0 U n==c ) S( n==c ) endproperties
"""
# Two parts and one repairman, who picks a waiting part at random and sometimes botches a repair.
WORKSHOP = """
    module Parts
      down[2] : bool init false;
      a : clock; b : clock;
      [fail!] !down[0] @ a -> (down[0]'=true);
      [fail!] !down[1] @ b -> (down[1]'=true);
      [fixed??] job==0 -> (down[job]'=false) & (a'=exponential(0.01));
      [fixed??] job==1 -> (down[job]'=false) & (b'=erlang(2,0.04));
    endmodule
    module Repairman
      job : [-1..1]; done : bool; work : clock;
      [take!!] job<0 & fsteq(down,true)>=0 -> (job'=rndeq(down,true)) & (work'=erlang(3,3));
      [] job>=0 & !done @ work -> 0.9 : (done'=true) + 0.1 : (work'=erlang(3,3));
      [fixed!!] done -> (done'=false) & (job'=-1);
    endmodule
    module Log last : bool; [fail?] -> (last'=true); [_?] -> (last'=false); endmodule
"""


def queue(service):
    return bluemoon.loads(QUEUE.replace("SERVICE", service))


def assert_covers(result, exact):
    assert result.converged, result.warnings
    assert result.interval_at(0.9999).holds(exact), (result.value, exact)


def test_exponential_clocks_make_the_chain_of_a_queue():
    model = queue("exponential(1)")
    overflow, full = (float(model.solve(query)) for query in model.properties)
    assert (overflow, full) == pytest.approx((1 / (2**12 - 1), 1 / (2**13 - 1)), rel=1e-12, abs=0)
    assert (model.kind, model.variables, model.chain().matrix.shape) == ("iosa", ("n",), (13, 13))


@pytest.mark.parametrize(
    "query", ["P( n>0 U n==c )", "S( n==c )", "S[2:30]( n>=9 )", "P=? [ F<=20 n==c ]", "P=? [ n>0 U[5,8] n=9 ]"]
)
def test_simulated_clocks_agree_with_the_chain_of_their_phases(query):
    result = queue("erlang(3,3)").estimate(query, validate=True, **CLOCKS)
    assert_covers(result, result.exact)


@pytest.mark.parametrize(
    "query", ["S( consec(down,2) )", "S( last & down[1] )", "P( !down[0] | last U sumfrom(down,0)==2 )"]
)
def test_committed_actions_arrays_and_branches_agree_with_their_chain(query):
    result = bluemoon.loads(WORKSHOP).estimate(query, validate=True, **CLOCKS)
    assert_covers(result, result.exact)
    assert not result.warnings


def test_fixed_effort_redraws_the_clocks_too():
    result = queue("erlang(3,3)").estimate(method="effort", validate=True, **CLOCKS)
    assert_covers(result, result.exact)


@pytest.mark.long
def test_intervals_cover_on_a_queue_that_is_not_markovian():
    # With exponential service and constant gaps d, P(n >= k) = load * s^(k-1), where s = exp(-d * (1-s)).
    model = bluemoon.loads(
        QUEUE.replace("exponential(load)", "dirac(2)").replace("SERVICE", "exponential(1)"), constants={"c": 40}
    )
    root = 0.0
    for _ in range(200):
        root = math.exp(-2 * (1 - root))
    results = [model.estimate("S( n>=7 )", precision="40%", seed=seed) for seed in SEEDS]
    assert_nominal_coverage([result.interval for result in results], 0.5 * root**6)
    assert sum(map(float, results)) / len(results) == pytest.approx(0.5 * root**6, rel=0.07, abs=0)


def test_a_clock_runs_while_no_edge_waits_for_it():
    model = bluemoon.loads("""module M x : [0..2]; a : clock; b : clock;
        [] x==0 @ a -> (x'=1) & (a'=exponential(1)); [] x==1 @ b -> (x'=2) & (b'=erlang(2,3)); endmodule""")
    result = model.estimate("P( true U x==2 )", validate=True, **CLOCKS)
    assert result.exact == pytest.approx(1 - 0.75**2, rel=1e-12)
    assert_covers(result, result.exact)


def test_the_warm_up_outlasts_a_slow_clock_beside_a_fast_one():
    model = bluemoon.loads("""module Fast b : bool; t : clock; [] @ t -> (b'=!b) & (t'=exponential(1)); endmodule
        module Slow old : bool; s : clock; [] @ s -> (old'=!old) & (s'=uniform(1500,4500)); endmodule""")
    assert_covers(model.estimate("S( old )", seed=1), 0.5)


def test_an_exported_automaton_can_be_imported(tmp_path):
    model = bluemoon.loads(WORKSHOP)
    model.exportmodel(tmp_path / "m.all")
    imported = bluemoon.importmodel(tmp_path / "m.all").solve("S=? [ down_1 ]")
    assert imported.value == pytest.approx(model.solve("S( down[1] )").value, rel=1e-12, abs=0)


def test_ties_go_to_the_edge_written_first():
    model = bluemoon.loads("""module M x : [0..2]; a : clock; b : clock;
        [] x==0 @ b -> (x'=1) & (b'=dirac(1)); [] x==0 @ a -> (x'=2) & (a'=dirac(1)); endmodule""")
    assert model.sample_path(seed=1)["x"].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("7/2", 3), ("-7/2", -3), ("-7%3", -1), ("floor 2.5 * 2", 4), ("abs(-3) + sgn -2", 2),
        ("pow(2,5)/min(3,4)", 10),
        ("fsteq(a,7)", 1), ("lsteq(a,7)", 3), ("fsteq(a,5)", -1), ("minfrom(a,0)", 2), ("minfrom(a,3)", 4),
        ("maxfrom(a,2)", 3), ("maxfrom(a,0)", 1), ("sumfrom(a,3)", 9), ("sumkmax(a,3)", 18), ("fstexclude(a,0)", 1),
        ("a[a[4]+1]", 7), ("broken(a,2) + a[0]", 4),
    ],
)  # fmt: skip
def test_operators_and_array_functions(expression, value):
    model = bluemoon.loads(
        f"module M a[5] : [0..9] init {{4,7,0,7,2}}; x : [-9..99] init 99; t : clock;"
        f" [] x==99 @ t -> (x'={expression}) & (t'=dirac(1)); endmodule"
    )
    *array, found = model.sample_path(seed=1).states[1].tolist()
    assert found == value
    assert array == ([5, 8, 1, 8, 3] if "broken" in expression else [4, 7, 0, 7, 2])


@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
@pytest.mark.parametrize(
    ("edges", "words"),
    [
        ("[] x==1 @ t -> ;\n[] x>0 @ t -> (x'=2);", "two edges on the clock 't' are enabled at once, on lines 3 and 4"),
        ("[in?] x==1 -> ;\n[in?] x>0 -> (x'=2);", "two edges for the same input are enabled at once, on lines 3 and 4"),
        ("[a!!] x==1 -> (x'=2);\n[b!!] x==2 -> (x'=1);", "committed actions follow each other without end"),
        ("[in!] x==1 @ t -> ;", "'in' is an output of two modules"),
        ("[in??] -> ;", "committed either here or"),
        ("[] x==1 @ t -> (t'=expo(2));", "did you mean 'exponential'"),
        ("[] x==1 @ t -> (t'=erlang(1.5,2));", "needs a whole k"),
        ("[] x==1 @ t -> (x'=x+3);", "outside its range"),
        ("[] x==1 @ t -> (a[x+1]'=true);", "outside the array"),
        ("[] x==1 -> ;", "needs a clock"),
        ("[] x==1 @ t -> 0.5 : + 0.4 : ;", "sum to 1"),
    ],
)
def test_a_breach_is_an_error_that_points_at_its_edges(edges, words, engine):
    text = f"""module A g : clock; [in!] @ g -> (g'=exponential(1)); endmodule
        module B x : [0..3]; a[2] : bool; t : clock; [] x==0 @ t -> (x'=1) & (t'=exponential(1));\n{edges}\nendmodule"""
    with pytest.raises(bluemoon.ModelError, match=words) as caught:
        bluemoon.loads(text).estimate("P( true U x==3 )", engine=engine, seed=1)
    assert caught.value.line in (3, 4)


@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
def test_committed_actions_whose_order_matters_get_a_warning(engine):
    model = bluemoon.loads("""module M x : [0..3]; t : clock;
        [] x==0 @ t -> 0.5 : (x'=1) + 0.5 : (x'=3) & (t'=exponential(1));
        [a!!] x==1 -> (x'=2);
        [b!!] x==1 -> (x'=3); endmodule""")
    result = model.estimate("P( true U x==2 )", engine=engine, seed=1)
    assert any("lines 3 and 4" in warning for warning in result.warnings)
    assert_covers(result, 0.5)


def test_without_rarevent_a_general_model_says_what_to_type(cli):
    Path("queue.txt").write_text(QUEUE.replace("SERVICE", "uniform(0,2)"))
    outcome = cli("queue.txt")
    assert outcome.code == 1
    assert "'service' is uniform" in outcome.err
    assert "use --rarevent tr auto" in outcome.err
    outcome = cli("queue.txt", "--rarevent", "tr", "auto", "--validate", "--seed", "1", "--report", "r.html")
    assert outcome.code == 0
    assert "not validated" in outcome.err
    assert "One RESTART tree" in Path("r.html").read_text()


@pytest.mark.long
def test_damaged_automata_load_or_fail_cleanly():
    generator, refused = random.Random(1), 0
    for _ in range(400):
        start, other = generator.randrange(len(WORKSHOP)), generator.randrange(len(WORKSHOP))
        try:
            bluemoon.loads(
                WORKSHOP[:start]
                + WORKSHOP[other:][: generator.randrange(6)]
                + WORKSHOP[start + generator.randrange(6) :]
            )
        except bluemoon.Error:
            refused += 1
    assert 100 < refused < 400
