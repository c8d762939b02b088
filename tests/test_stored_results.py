"""Results that were pickled with the first release (c76e44e), and a model in the first format (e253b70)."""

import json
import pickle
from pathlib import Path

import pytest

import bluemoon

STORED = Path(__file__).parent / "stored"
EXPECTED = json.loads((STORED / "results_1.json").read_text())


@pytest.mark.parametrize("number", range(len(EXPECTED)))
def test_a_result_of_the_first_release_opens_whole(number):
    stored, expected = pickle.loads((STORED / "results_1.pickle").read_bytes())[number], EXPECTED[number]
    for result in (stored, pickle.loads(pickle.dumps(stored))):
        assert isinstance(result, bluemoon.Result)
        assert result.to_dict().items() >= expected["fields"].items()
        assert list(result.interval_at(0.99) or []) == pytest.approx(expected["interval_at_99"] or [], rel=1e-12, abs=0)
        assert result.property.replace("<", "&lt;").replace(">", "&gt;") in result._repr_html_()


def test_a_model_in_the_first_format_opens_whole_and_is_pickled_in_the_present_one():
    stored = pickle.loads((STORED / "model_1.pickle").read_bytes())
    query = "P=? [ q2>0 U q2=c ]"
    exact = bluemoon.load(bluemoon.examples()["tandem_queue"], constants={"c": 5}).solve(query).value
    pickled_again = pickle.dumps(stored)
    assert b"CheckedModel" not in pickled_again
    for model in (stored, pickle.loads(pickled_again)):
        assert (model.kind, model.variables, model.constants, model.warnings) == ("ctmc", ("q1", "q2"), {"c": 5}, ())
        assert model.solve(query).value == pytest.approx(exact, rel=1e-12, abs=0)
        # A guide checks the stored text's declarations anew.
        assert model.solve(query, guide={"mu2": 1}).value == pytest.approx(exact, rel=1e-6, abs=0)
        assert model.estimate(confidence=0.999, seed=1).interval.holds(exact)
