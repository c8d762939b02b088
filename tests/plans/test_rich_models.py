"""Plans for models that are too rich for a sketch."""

import pytest
from networks import assert_right, line

import bluemoon
from bluemoon.plans.straying import can_stray


def machines(kinds, each, start, goal_at):
    """Like machines that share a crew, in several groups. About a sixth of them are down."""
    groups = range(kinds)
    commands = " ".join(
        f"[] d{k}<{each} -> 0.02*({each}-d{k}) : (d{k}'=d{k}+1); [] d{k}>0 -> 0.1*d{k} : (d{k}'=d{k}-1);"
        for k in groups
    )
    declarations = " ".join(f"d{k} : [0..{each}] init {start};" for k in groups)
    return bluemoon.loads(f"""ctmc formula down = {"+".join(f"d{k}" for k in groups)};
        module m {declarations} {commands} endmodule
        label "goal" = down>={goal_at};
        rewards "time" true : 1; endrewards
        rewards "loss" true : down; endrewards""")


@pytest.mark.parametrize("rewards", ["time", "loss"])
@pytest.mark.parametrize("start", [0, 7])
def test_a_mean_time_without_regeneration(start, rewards):
    query = f'R{{"{rewards}"}}=? [ F "goal" ]'
    result = machines(8, 20, start, 57).estimate(query, seed=1)
    assert any("batch means" in entry for entry in result.details.log)
    assert_right(result, float(machines(1, 160, 8 * start, 57).solve(query)))


def test_that_needs_particles_and_says_so():
    with pytest.raises(bluemoon.PropertyError, match="the strategy and the method 'auto'"):
        machines(12, 8, 0, 45).estimate('R{"time"}=? [ F "goal" ]', method="restart")


def sharing(slowdown, more=""):
    """Three kinds of jobs share a processor, which gets slower as it holds more of them."""
    commands = " ".join(
        f"[] jobs<200 -> 0.1 : (n{k}'=n{k}+1); [] n{k}>0 -> n{k}/jobs/(1+{slowdown}*jobs*jobs) : (n{k}'=n{k}-1);"
        for k in range(3)
    )
    declarations = " ".join(f"n{k} : [0..200];" for k in range(3))
    return bluemoon.loads(f"ctmc formula jobs = n0+n1+n2; module m {declarations} {commands} {more} endmodule")


@pytest.mark.parametrize(
    ("model", "strays"),
    [
        (sharing(0), False),
        (sharing(1e-5), False),
        (sharing(3e-4), True),  # from 90 jobs on, more come than go
        (line([0.9, 0.9, 0.9], room=500), False),  # the way back is long, but runs keep to it
    ],
)
def test_outposts_show_a_mode_behind_a_barrier(model, strays):
    first = model.variables[0]
    result = model.estimate(f"P=? [ F<=1 {first}>=2 ]", strategy="nosplit", engine="onthefly", samples=2)
    problem = result.details.samplings[0].problem
    endless = problem.recast(worth=0, rules=problem.rules._replace(timed=False))
    assert can_stray(endless, True, lambda steps: None) == strays


def test_a_sketch_that_is_far_too_low_does_not_hold_up_a_good_estimate():
    model = line([0.5, 0.5, 0.5, 1 / 3], room=100)
    result = model.estimate("S=? [ q3>=16 ]", ifun="min(0.6*(q0+q1+q2)+q3, 7+q3)", method="restart", seed=1)
    assert_right(result, 3.0**-16)
    assert result.interval.high - result.interval.low > 0.1 * result.value
