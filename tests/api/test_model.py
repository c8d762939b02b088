import dataclasses
import pickle

import numpy as np
import pytest
from scipy import sparse

import bluemoon

# Up at rate 1 and down at rate 2 on 0..2, so the shares of time are 4/7, 2/7 and 1/7.
RATES = np.array([[0, 1, 0], [2, 0, 1], [0, 2, 0]])


def exactly(value):
    return pytest.approx(value, rel=1e-12, abs=0)


def test_the_library_solves_and_estimates_without_printing(ruin, capsys):
    model = bluemoon.load(ruin, constants={"n": np.int64(40)})
    exact, estimate = model.solve("P=? [ F x=n ]"), model.estimate(confidence=0.999, seed=1)
    assert float(exact) == exactly(1 / (2**40 - 1))
    assert estimate.interval.low < float(exact) < estimate.interval.high
    assert estimate.interval.low < estimate.interval_at(0.5).low < estimate.value
    assert capsys.readouterr() == ("", "")
    with pytest.raises(dataclasses.FrozenInstanceError):
        estimate.value = 0


def test_results_and_errors_survive_pickling(ruin):
    result = bluemoon.load(ruin, constants={"n": 9}).estimate(seed=1)
    copy = pickle.loads(pickle.dumps(result))
    assert (copy, copy.interval_at(0.8)) == (result, result.interval_at(0.8))
    with pytest.raises(bluemoon.ConstantError) as caught:
        bluemoon.load(ruin)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.file, error.line, error.column, str(error)) == (str(ruin), 2, 19, str(caught.value))
    assert "-const" not in str(error)


def test_the_chain_is_a_csr_array_with_its_states_and_labels(ruin):
    chain = bluemoon.load(ruin, constants={"n": 2, "p": 0.25}).chain()
    order = np.argsort(chain.states[:, chain.variables.index("x")])
    assert isinstance(chain.matrix, sparse.csr_array)
    assert chain.matrix.toarray()[order][:, order].tolist() == [[1, 0, 0], [0.75, 0, 0.25], [0, 0, 1]]
    assert (chain.states[chain.initial].tolist(), chain.states[chain.labels["goal"]].tolist()) == ([[1]], [[2]])


def test_a_property_file_has_constants_of_its_own(ruin):
    model = bluemoon.load(ruin, constants={"n": 3})
    (query,) = model.loads_properties('const int k; "soon": P=? [ F<=k x=n ]', constants={"k": 2})
    result = model.solve(query)
    assert (result.name, result.constants, result.value) == ("soon", {"n": 3, "k": 2}, exactly(1 / 9))
    with pytest.raises(bluemoon.PropertyError, match="another model"):
        bluemoon.load(ruin, constants={"n": 4}).solve(query)


@pytest.mark.parametrize("matrix", [RATES, RATES.tolist(), sparse.coo_array(RATES), RATES - np.diag(RATES.sum(axis=1))])
@pytest.mark.parametrize("goal", [2, [2], np.array([False, False, True])])
def test_a_matrix_may_be_dense_sparse_or_a_generator(matrix, goal):
    model = bluemoon.from_matrix(matrix, kind="ctmc", labels={"goal": goal}, rewards={"length": [0, 1, 2]})
    assert float(model.solve('S=? [ "goal" ]')) == exactly(1 / 7)
    assert float(model.solve("R=? [ S ]")) == exactly(4 / 7)
    assert float(model.solve("P=? [ X x=1 ]")) == 1


@pytest.mark.parametrize(
    ("matrix", "options", "words"),
    [
        (RATES, {"kind": "dtmc"}, "state 1 sum to 3, not 1"),
        (RATES, {"kind": "mdp"}, "unknown kind"),
        (RATES[:2], {}, "square"),
        ([[1, 2], [3]], {}, "differ in length"),
        ([["a"]], {}, "real numbers"),
        (-RATES, {}, "negative"),
        (RATES * np.nan, {}, "not finite"),
        (RATES - np.eye(3), {}, "row 1 sums to 2"),
        (RATES, {"initial": 3}, "from 0 to 2"),
        (RATES, {"labels": {"goal": [0, 0, 1]}}, "make it boolean"),
        (RATES, {"labels": {"goal": np.array([True])}}, "each of the 3 states"),
        (RATES, {"labels": {"a b": 1}}, "cannot be a name"),
    ],
)
def test_a_wrong_matrix_is_refused(matrix, options, words):
    with pytest.raises(bluemoon.Error, match=words):
        bluemoon.from_matrix(matrix, **{"kind": "ctmc", **options})


def test_every_public_name_exists():
    assert all(getattr(bluemoon, name).__doc__ for name in bluemoon.__all__)
