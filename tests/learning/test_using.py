"""The strategy `learnt` as users meet it."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from networks import assert_right, at_least, line, parts, small

import bluemoon
from bluemoon.learning import training
from bluemoon.statistics import relearning

LOADS = [0.5, 0.55, 0.5, 0.4]
OVERFLOW, EXACT = "S=? [ q3>=22 ]", 0.4**22


def test_auto_learns_for_a_line_of_queues_and_says_so():
    result = line(LOADS).estimate(OVERFLOW, seed=1)
    assert (result.method, result.importance, result.thresholds) == ("particles", "learnt", [])
    assert any("many variables matter together" in warning for warning in result.warnings)
    assert_right(result, EXACT)
    assert pickle.loads(pickle.dumps(result)).value == result.value


@pytest.mark.long
def test_auto_learns_for_many_unlike_parts():
    repairs = np.geomspace(0.2, 1, 90)
    failures = repairs * np.random.default_rng(1).uniform(0.02, 0.1, 90)
    model = parts(failures, repairs, f"formula down = {'+'.join(f'x{k}' for k in range(90))};")
    assert_right(model.estimate("S=? [ down>=24 ]", seed=1), at_least(24, failures / (failures + repairs)))


def test_a_function_knows_the_time_left():
    """Each molecule is in the last form at the time 4 with the same chance, so their number is Poisson."""
    model = bluemoon.loads("""ctmc module m a : int; b : int; c : int;
        [] true -> 2 : (a'=a+1); [] a>0 -> a : (a'=a-1) & (b'=b+1); [] b>0 -> b : (b'=b-1) & (c'=c+1);
        [] c>0 -> c : (c'=c-1); endmodule""")
    mean = 2 * (1 - np.exp(-4) * (1 + 4 + 8))
    exact = sum(np.exp(-mean) * np.prod(mean / np.arange(1, count + 1)) for count in range(16, 60))
    assert_right(model.estimate("P=? [ F[4,4] c>=16 ]", seed=1), exact)


@pytest.mark.long
@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
def test_a_seed_gives_one_result_on_any_number_of_threads(engine):
    results = [
        line(LOADS[1:], room=20).estimate("P=? [ F<=80 q2=20 ]", strategy="learnt", engine=engine, seed=3, jobs=jobs)
        for jobs in (1, 2, 3)
    ]
    assert len({(result.value, result.interval, result.steps) for result in results}) == 1


@pytest.mark.long
@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
@pytest.mark.parametrize("options", [{"method": "restart"}, {"split": 3}, {"method": "effort"}])
def test_splitting_can_go_by_a_learnt_function(engine, options):
    model, query = line([0.5, 0.4], room=14), "P=? [ F<=30 q1=14 ]"
    result = model.estimate(query, strategy="learnt", engine=engine, seed=1, **options)
    assert (result.method, result.importance) == (options.get("method", "restart"), "learnt")
    assert len(result.thresholds) > 3
    assert_right(result, float(model.solve(query)))


def test_heavy_samples_are_learnt_from(monkeypatch):
    monkeypatch.setattr(training.Trainer, "_refine", stopping_early(training.Trainer._refine))
    monkeypatch.setattr(relearning, "_WORTHWHILE", 0.5)
    result = line(LOADS).estimate(OVERFLOW, seed=1)
    assert any("the heaviest are learnt from" in entry for entry in result.details.log)
    assert_right(result, EXACT)


def stopping_early(refine):
    """The first training has just one round."""
    calls = []

    def stopped(self, *arguments, **options):
        calls.append(self)
        if len(calls) > 1:
            return refine(self, *arguments, **options)
        self._keep_the_better(self._make_round(is_settled=False))
        return False

    return stopped


@pytest.mark.long
def test_a_function_that_stays_poor_is_not_ok(monkeypatch):
    monkeypatch.setattr(training.Trainer, "_refine", lambda *arguments, **options: False)
    result = line([0.6] * 3 + [0.3]).estimate("S=? [ q3>=16 ]", samples=200, seed=1)
    assert result.status == "stopped"
    assert any("fits poorly" in warning for warning in result.warnings)


def test_a_timeout_while_learning_gives_no_verdict():
    result = line([0.5] * 15 + [0.4]).estimate("P<1e-9 [ F<=100 q15>=25 ]", timeout=0.5, seed=1)
    assert (result.value, result.converged) == (None, False)


@pytest.mark.long
@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
@pytest.mark.parametrize("query", ["S=? [ q1>=10 ]", "P=? [ F<=300 q1>=10 ]", "R=? [ F q1>=10 ]"])
def test_explanations_agree_with_the_solver(engine, query):
    model = bluemoon.loads("""ctmc const double arrival = 1; const double first = 2.5; const double second = 3;
        module m q0 : [0..14]; q1 : [0..14];
        [] q0<14 -> arrival : (q0'=q0+1); [] q0>0 & q1<14 -> first : (q0'=q0-1) & (q1'=q1+1);
        [] q1>0 -> second : (q1'=q1-1); endmodule rewards true : 1; endrewards""")
    result = model.estimate(query, strategy="learnt", engine=engine, explain=True, precision="10%", seed=1)
    assert "q1 rises from 0 to" in result.routes[0].summary
    for ours, exact in zip(result.sensitivity, model.solve(query, explain=True).sensitivity, strict=True):
        assert abs(ours.elasticity - exact.elasticity) <= ours.interval.high - ours.interval.low


@pytest.mark.long
@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
def test_the_report_draws_a_population(cli, engine):
    path = bluemoon.examples()["tandem_queue"]
    outcome = cli(path, "--rarevent", "ss", "learnt", "--engine", engine, "--report", "page.html", "--seed", 1)
    assert (outcome.code, outcome.err) == (0, "")
    assert "sequential Monte Carlo, importance learnt" in outcome.out
    with open("page.html") as page:
        assert "One population of particles" in page.read()


def test_clocks_are_refused_by_name():
    with pytest.raises(bluemoon.PropertyError, match="cannot follow clocks"):
        bluemoon.load(bluemoon.examples()["proof_test"]).estimate(strategy="learnt")


@pytest.mark.parametrize("strategy", ["auto", "comp", "nosplit"])
@pytest.mark.parametrize("engine", ["explicit", "onthefly"])
@pytest.mark.parametrize("query", ['R{"backlog"}=? [ C<=30 ]', 'R{"backlog"}=? [ I=20 ]'])
def test_rewards_up_to_and_at_a_time_are_transient_queries(strategy, engine, query):
    model = small("ctmc")
    result = model.estimate(query, rarevent="tr", strategy=strategy, engine=engine, seed=1)
    assert_right(result, float(model.solve(query)))


def test_other_estimates_do_not_load_the_learner():
    code = "import bluemoon, sys; bluemoon.load(bluemoon.examples()['tandem_queue']).estimate(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "bluemoon.estimation.sampling" in loaded
    assert not {"bluemoon.learning", "oxidd", "threadpoolctl"} & set(loaded.split())
