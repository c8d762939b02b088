"""Small chains: their classes, their pictures, and loops that Ctrl-C can end."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import bluemoon

FIVE_STATES = bluemoon.examples()["five_states"]


def texts_of(figure):
    return [text.get_text() for axes in figure.axes for text in axes.texts]


@pytest.mark.parametrize("seed", range(30))
def test_classes_and_periods_are_those_that_the_powers_of_the_matrix_show(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(2, 10)
    matrix = np.zeros((size, size))
    for row in matrix:
        row[rng.integers(size, size=rng.integers(1, 3))] = 1
    chain = bluemoon.from_matrix(matrix / matrix.sum(axis=1)[:, None], kind="dtmc").chain()
    steps = chain.matrix.toarray() > 0
    _, labels = connected_components(steps, connection="strong")
    returns = [np.linalg.matrix_power(steps.astype(float), length).diagonal() > 0 for length in range(1, 4 * size)]

    assert sorted(state for one in chain.classes for state in one.states) == list(range(len(steps)))
    for one in chain.classes:
        first = one.states[0]
        inside = labels == labels[first]
        assert one.states == np.flatnonzero(inside).tolist()
        assert one.closed == (not steps[inside][:, ~inside].any())
        lengths = [length for length, does_return in enumerate(returns, start=1) if does_return[first]]
        assert one.period == (math.gcd(*lengths) or None)
    assert chain.absorbing.tolist() == [one.states[0] for one in chain.classes if one.closed and len(one.states) == 1]


def test_a_model_and_a_chain_show_themselves():
    model = bluemoon.load(FIVE_STATES)
    assert "x : [0..4]" in model._repr_html_()
    shown = model.chain()._repr_html_()
    assert "with period 2" in shown
    assert "(x=0)" in shown
    assert "data:image/svg+xml" in shown


def test_a_large_model_shows_itself_without_being_built():
    model = bluemoon.load(bluemoon.examples()["server_room"])
    assert "more" in model._repr_html_()
    assert not model._answerer.backend.built


def test_a_name_stays_text():
    assert "<b>" not in bluemoon.from_matrix([[1]], kind="dtmc", labels={"b": [0]})._repr_html_()


def test_a_solved_chain_is_drawn_with_its_values():
    result = bluemoon.load(FIVE_STATES, constants={"p": 0.5}).solve("P=? [ F x=4 ]")
    shown = " ".join(texts_of(result.figure("chain")))
    assert all(value in shown for value in ("0.25", "0.5", "0.75"))


@pytest.mark.parametrize(
    "task",
    [
        ["-pf", "P=? [ F x=4 ]", "--figure", "chain"],
        ["--figure", "chain"],
        [],
        ["-ss"],
        ["-tr", "3", "--figure", "distribution"],
        ["-tr", "0:6"],
    ],
    ids=" ".join,
)
def test_the_command_line_draws_a_small_chain_whatever_is_asked(cli, task):
    assert cli(FIVE_STATES, *task, "--plot", "c.png").code == 0
    assert Path("c.png").read_bytes().startswith(b"\x89PNG")


def test_distributions_over_time_are_drawn_as_a_curve_for_each_state():
    model = bluemoon.from_matrix([[0, 1], [3, 0]], kind="ctmc", initial=0)
    times = np.linspace(0.1, 2, 8)
    figure = bluemoon.figure([model.distribution(time) for time in times])
    curves = [line.get_ydata() for line in figure.axes[0].lines]
    assert any(np.allclose(curve, (1 - np.exp(-4 * times)) / 4, rtol=1e-8, atol=0) for curve in curves)


def test_a_large_chain_is_not_drawn(tandem):
    with pytest.raises(bluemoon.PropertyError, match="at most 40"):
        bluemoon.load(tandem).chain().figure()


def test_ctrl_c_can_end_a_whole_loop(ruin):
    def interrupt(progress):
        raise KeyboardInterrupt

    model = bluemoon.load(ruin, constants={"n": 20})
    options = {"precision": "0.01%", "seed": 1, "progress": interrupt}
    assert model.estimate(**options).status == "stopped"
    with pytest.raises(KeyboardInterrupt):
        model.estimate(**options, interrupt="raise")
    assert model.estimate(precision="0.01%", timeout=0.05, interrupt="raise").status == "stopped"
    with pytest.raises(bluemoon.OptionError, match="raise"):
        model.estimate(interrupt="stop")
