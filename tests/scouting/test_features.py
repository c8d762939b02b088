"""What the scout tells states apart by."""

import math

import pytest
from networks import assert_right, line, parts
from systems import cold_spares

import bluemoon
from bluemoon.model.derived import operation, reading, variables_of
from bluemoon.model.operators import evaluate
from bluemoon.scouting.features import features_of
from bluemoon.support.monitor import Monitor


def features(model, variable, level):
    """Those for the goal that this variable has this value."""
    checked = model._checked
    place = checked.synchronisations[0].commands[0].place
    goal = operation("=", reading(checked, model.variables.index(variable), place), level)
    return features_of(checked, [declared.initial for declared in checked.variables], goal, [], Monitor())


def cooled(sizes, failure):
    """Fans of these sizes cool a hall."""
    air = "+".join(f"{size}*(1-x{k})" for k, size in enumerate(sizes))
    hall = (
        f"module hall heat : [0..30]; [] heat<30 -> 4 : (heat'=heat+1); [] heat>0 -> {air} : (heat'=heat-1); endmodule"
    )
    return parts([failure] * len(sizes), [0.1] * len(sizes), hall)


def with_one_down(found, part, count):
    state = [int(number == part) for number in range(count)] + [0]
    return [evaluate(feature, state) for feature in found.others[: found.leading]]


def test_features_that_are_put_in_front_leave_the_sizes_and_the_leading_ones_joint():
    found = features(cooled([1] * 9 + [8] + [1] * 10, 1e-5), "heat", 30)
    moved = found.behind([found.level])
    assert 0 < found.sizes < found.leading
    assert moved.others[: moved.sizes] == [found.level, *found.others[: found.sizes]]
    assert moved.others[: moved.leading] == [found.level, *found.others[: found.leading]]


def test_one_large_part_is_told_from_many_like_it():
    found = features(cooled([1] * 9 + [8] + [1] * 10, 1e-5), "heat", 30)
    assert with_one_down(found, 0, 20) == with_one_down(found, 19, 20) != with_one_down(found, 9, 20)
    assert found.is_uneven
    assert [variables_of(hint) for hint in found.hints] == [frozenset(range(20))]


def test_parts_of_one_size_are_only_counted():
    found = features(cooled([1] * 20, 1e-5), "heat", 30)
    assert len({tuple(with_one_down(found, part, 20)) for part in range(20)}) == 1
    assert not found.is_uneven
    assert len(found.hints) == 1


def test_a_part_that_leaves_every_size_as_it_is_still_differs_from_none():
    found = features(cooled([1] * 47 + [12], 1e-5), "heat", 30)
    size_with_one, *rest_with_one = with_one_down(found, 0, 48)
    size_with_none, *rest_with_none = with_one_down(found, None, 48)
    assert size_with_one == size_with_none
    assert rest_with_one != rest_with_none


def test_parts_that_often_change_are_left_to_learning():
    found = features(cooled([1] * 9 + [8] + [1] * 10, 0.05), "heat", 30)
    assert found.is_crowded
    assert not (found.hints or found.is_uneven)


@pytest.mark.parametrize(("queues", "is_crowded"), [(2, False), (3, True)])
def test_three_queues_are_a_crowd(queues, is_crowded):
    assert features(line([0.5] * queues), f"q{queues - 1}", 20).is_crowded == is_crowded


def test_flags_are_not_counted_among_parts_with_two_numbers():
    flags = " ".join(f"f{k} : bool; n{k} : [0..1];" for k in range(4))
    commands = " ".join(f"[] !f{k} -> 0.2 : (f{k}'=true); [] n{k}=0 -> 0.2 : (n{k}'=1);" for k in range(4))
    model = bluemoon.loads(f"ctmc module m {flags} {commands} endmodule")
    goal = " & ".join(f"f{k} & n{k}=1" for k in range(4))
    result = model.estimate(f"P=? [ F<=0.01 {goal} ]", engine="onthefly", seed=1)
    assert result.value == pytest.approx(math.expm1(-0.002) ** 8, rel=0.2, abs=0)


def test_spares_that_fail_only_after_their_unit_are_no_crowd():
    model = cold_spares(3)
    assert not features(model, "spare0", 2).is_crowded


def barriers(count, each, needed):
    """A demand passes a barrier easily if enough of its parts are down, and otherwise hardly ever."""
    commands = [f"[] stage=0 -> 0.01 : (stage'=1); [] stage={count + 1} -> 100 : (stage'=0);"]
    for barrier in range(count):
        down = "+".join(f"x{barrier * each + k}" for k in range(each))
        passing = f"({down}>={needed} ? 0.9 : 2e-5)"
        commands.append(
            f"[] stage={barrier + 1} -> 1e3*{passing} : (stage'={barrier + 2}) + 1e3*(1-{passing}) : (stage'=0);"
        )
    repairs = [0.001 * 2.5 ** (k % each) for k in range(count * each)]
    plant = f"module plant stage : [0..{count + 1}]; {' '.join(commands)} endmodule"
    return parts([2e-4 * repair for repair in repairs], repairs, plant)


def test_the_way_to_a_condition_inside_a_rate_is_a_leading_feature():
    found = features(barriers(2, 4, needed=2), "stage", 3)
    none_down = with_one_down(found, None, 8)
    assert none_down != with_one_down(found, 0, 8) == with_one_down(found, 3, 8) != with_one_down(found, 4, 8)


@pytest.mark.parametrize(("count", "has_barriers"), [(1, False), (2, True)])
def test_several_rates_that_jump_are_barriers(count, has_barriers):
    assert features(barriers(count, 3, needed=2), "stage", count + 1).has_barriers == has_barriers


def test_barriers_are_not_left_to_particles_however_dear_the_sketch_is(monkeypatch):
    monkeypatch.setattr("bluemoon.engines.method_choice._DEAR_WORK", 0)
    monkeypatch.setattr("bluemoon.engines.method_choice.tune_particles", lambda *_, **__: pytest.fail("it learns"))
    model = barriers(3, 3, needed=2)
    result = model.estimate("S=? [ stage=4 ]", engine="onthefly", seed=1)
    assert_right(result, float(model.solve("S=? [ stage=4 ]")))


@pytest.mark.long
def test_more_barriers_than_a_sketch_of_all_features_can_join():
    some_down = 1 - (1 + 2e-4) ** -5
    exact = 0.01 / 100 * (0.9 * some_down + 2e-5 * (1 - some_down)) ** 6
    assert_right(barriers(6, 5, needed=1).estimate("S=? [ stage=7 ]", seed=1), exact)


def test_a_sketch_of_cells_gets_enough_samples_to_meet_rare_heavy_trees():
    """The sketch counts the like parts, which loses nothing, so its trees are even and a few would do."""
    model = parts([1e-5] * 30, [1.0] * 30)
    down = "+".join(f"x{k}" for k in range(30))
    result = model.estimate(f"S=? [ {down}>=4 ]", engine="onthefly", method="weighted", seed=1)
    assert result.details.samplings[-1].setup.variance / 0.05**2 < 500
    assert result.samples > 900
    assert_right(result, math.comb(30, 4) * 1e-20)
