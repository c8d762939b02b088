"""Variables are left out only where that changes no value."""

import pytest

import bluemoon
from bluemoon.model.slicing import influences, sliced

MODULES = """
    module watched x : [0..3]; [tick] x<3 -> 0.25 : (x'=x+1) + 0.75 : (x'=max(x-source, 0)); endmodule
    module partner gate : bool init true; [tick] gate -> 0.5 : (gate'=false) + 0.5 : true; [] !gate -> (gate'=true);
    endmodule
    module feeder source : [0..1]; [] true -> 0.5 : (source'=1-source) + 0.5 : true; endmodule
    module counter ticks : [0..4]; [tick] true -> (ticks'=min(ticks+1, 4)); endmodule
    module rival busy : bool; [] !busy -> (busy'=true); endmodule
    label "goal" = x=3;
"""


@pytest.mark.parametrize(("kind", "kept"), [("ctmc", "x gate source"), ("dtmc", "x gate source busy")])
def test_what_bears_on_a_formula_is_kept_and_its_values_stay(kind, kept):
    whole = bluemoon.loads(kind + MODULES)
    goal = whole._checked.labels["goal"]
    assert [whole.variables[v] for v in influences(whole._checked, [goal])] == kept.split()
    less = bluemoon.Model(sliced(whole._checked, [goal]))
    assert len(less.chain().states) < len(whole.chain().states)
    assert less.solve('P=? [ F<=9 "goal" ]').value == pytest.approx(whole.solve('P=? [ F<=9 "goal" ]').value, rel=1e-9)
