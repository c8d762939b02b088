"""Plans for models that are too rich for a sketch."""

import pytest
from networks import assert_right, line

import bluemoon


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


@pytest.mark.long
@pytest.mark.parametrize("rewards", ["time", "loss"])
@pytest.mark.parametrize("start", [0, 7])
def test_a_mean_time_without_regeneration(start, rewards):
    query = f'R{{"{rewards}"}}=? [ F "goal" ]'
    result = machines(8, 20, start, 57).estimate(query, seed=1)
    assert any("batch means" in entry for entry in result.details.log)
    assert_right(result, float(machines(1, 160, 8 * start, 57).solve(query)))


@pytest.mark.long
def test_that_needs_particles_and_says_so():
    with pytest.raises(bluemoon.PropertyError, match="the strategy and the method 'auto'"):
        machines(12, 8, 0, 45).estimate('R{"time"}=? [ F "goal" ]', method="restart")


@pytest.mark.long
def test_a_sketch_that_is_far_too_low_does_not_hold_up_a_good_estimate():
    model = line([0.5, 0.5, 0.5, 1 / 3], room=100)
    result = model.estimate("S=? [ q3>=16 ]", ifun="min(0.6*(q0+q1+q2)+q3, 7+q3)", method="restart", seed=1)
    assert_right(result, 3.0**-16)
    assert result.interval.high - result.interval.low > 0.1 * result.value
