"""Routes on which the goal formula sees no progress."""

import pytest

import bluemoon
from bluemoon.guided import rounds

# A crash, after which the buffer fills, is 500 times likelier than its filling otherwise. The counters would take
# millions of states to settle. They matter in name only, so the twin without them has the same value to 1e-20.
BUFFER = """ctmc
    module buffer
      q : int; dead : bool;
      [] true -> (dead ? 20 : 0.2) * (COUNT>100 ? 2 : 1) : (q'=q+1);
      [] q>0 & !dead -> 1 : (q'=q-1);
      [] !dead -> 1e-11 : (dead'=true);
    endmodule
"""
COUNTERS = "module c0 y0 : int; [] true -> 1 : (y0'=y0+1); endmodule\n" + "".join(
    f"module c{n} = c0 [y0=y{n}] endmodule\n" for n in range(1, 6)
)
QUERY = "P=? [ F<=1 q>=10 ]"


@pytest.mark.long
def test_a_lower_bound_does_not_settle_before_a_crash_is_in_it(monkeypatch):
    monkeypatch.setattr(rounds, "LARGE", 30_000)
    exact = bluemoon.loads(BUFFER.replace("COUNT", "0")).solve(QUERY, engine="guided").value
    result = bluemoon.loads(BUFFER.replace("COUNT", "y0+y1+y2+y3+y4+y5") + COUNTERS).solve(QUERY, engine="guided")
    assert result.status == "lower_bound"
    assert 0.985 * exact < result.value <= exact


def test_counters_that_nothing_reads_are_left_out():
    counted, plain = (bluemoon.loads(BUFFER.replace("COUNT", "0") + more) for more in (COUNTERS, ""))
    result = counted.solve(QUERY, engine="guided")
    assert result.status == "ok"
    assert result.value == pytest.approx(plain.solve(QUERY, engine="guided").value, rel=1e-7, abs=0)
