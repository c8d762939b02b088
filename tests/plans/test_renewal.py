"""The table of the regeneration states against dense linear algebra."""

import math

import numpy as np
import pytest

from bluemoon.plans.renewal import END, PAYOFF, REWARD, TIME, log_payoff_of

REGENERATION_STATES = 5


def payoff_of(table, forever):
    with np.errstate(divide="ignore"):
        return math.exp(log_payoff_of(np.log(table), forever))


@pytest.mark.parametrize("seed", range(5))
def test_the_payoff_until_an_end(seed):
    table = np.random.default_rng(seed).random((REGENERATION_STATES, REGENERATION_STATES + 4)) ** 4
    moves = table[:, :REGENERATION_STATES] * (1 - np.eye(REGENERATION_STATES))
    expected = np.linalg.solve(np.diag(moves.sum(axis=1) + table[:, END]) - moves, table[:, PAYOFF])[0]
    assert payoff_of(table, math.inf) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_the_long_run_mean_keeps_its_digits_however_seldom_the_hubs_change(seed):
    table = np.random.default_rng(seed).random((REGENERATION_STATES, REGENERATION_STATES + 4))
    moves = table[:, :REGENERATION_STATES] * (1 - np.eye(REGENERATION_STATES))
    balance = np.vstack([(moves - np.diag(moves.sum(axis=1))).T[1:], np.ones(REGENERATION_STATES)])
    visits = np.linalg.solve(balance, np.eye(REGENERATION_STATES)[-1])
    table[:, :REGENERATION_STATES], table[:, [END, PAYOFF]] = moves * 1e-40, 0.0
    assert payoff_of(table, None) == pytest.approx(visits @ table[:, REWARD] / (visits @ table[:, TIME]), rel=1e-12)


def test_a_hub_that_is_never_left_pays_what_is_given():
    table = np.zeros((2, 6))
    table[0, [1, END, PAYOFF]] = 0.25, 0.75, 0.5
    assert [payoff_of(table, forever) for forever in (0.0, 1.0, math.inf)] == pytest.approx([0.5, 0.75, math.inf])
