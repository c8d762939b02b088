import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from bluemoon.simulation.alias import alias_table

WEIGHTS = st.lists(st.floats(1e-9, 1e3), max_size=9)


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(WEIGHTS, min_size=1, max_size=5).filter(any))
def test_the_table_implies_the_probabilities_of_each_row(rows):
    chances = np.zeros((9, 9))
    for state, weights in enumerate(rows):
        chances[state, : len(weights)] = np.array(weights) / (sum(weights) or 1)
    table, implied = alias_table(sparse.csr_array(chances)), np.zeros((9, 9))
    for state, weights in enumerate(rows):
        for entry in range(table.indptr[state], table.indptr[state + 1]):
            cut = int(table.cuts[entry])
            implied[state, table.targets[2 * entry]] += cut / 2**64 / len(weights)
            implied[state, table.targets[2 * entry + 1]] += (2**64 - cut) / 2**64 / len(weights)
    assert implied == pytest.approx(chances, rel=1e-6, abs=0)
