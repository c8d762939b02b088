"""Results that were pickled with the first release (c76e44e), beside what that release said of them."""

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
