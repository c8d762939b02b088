import numpy as np
import pytest
from delays import DELAYS, MEANS
from scipy import stats

import bluemoon
from bluemoon.clocks.delays import CODES
from bluemoon.clocks.hazards import exposures
from bluemoon.clocks.lifetimes import lifetime_of


def timer(delay):
    return bluemoon.loads(f"module M t : clock; [] @ t -> (t'={delay}); endmodule")._checked.automaton.timers[0]


@pytest.mark.parametrize("delay", DELAYS)
def test_exposures_are_right_far_into_both_tails(delay):
    law, clock = DELAYS[delay], timer(delay)
    ages = np.linspace(*law.support(), 40)[1:-1] if "uniform" in delay else law.mean() * np.geomspace(1e-9, 1e9, 4000)
    with np.errstate(divide="ignore"):
        expected = np.where(law.cdf(ages) < 0.5, -np.log1p(-law.cdf(ages)), -np.log(law.sf(ages)))
    usable = (expected > 1e-200) & (expected < 600)
    found = exposures(CODES[clock.distribution], clock.parameters, ages, ages + 1)
    assert usable.sum() > 30
    assert found[usable] == pytest.approx(expected[usable], rel=1e-8, abs=0)


@pytest.mark.parametrize("delay", [*MEANS, "normal(1,2)"])
def test_the_bands_of_a_life_keep_its_mean_and_its_chances(delay):
    life = lifetime_of(timer(delay))
    leaving = life.expiring + life.ageing
    reaching = np.cumprod(np.append(1, life.ageing / leaving))
    mean = MEANS.get(delay) or stats.norm(1, 2).expect(lb=0)
    assert ((reaching[:-1] / leaving).sum(), life.mean) == pytest.approx((mean, mean), rel=5e-3, abs=0)
    assert reaching[-1] == 0 < reaching[-2]
    if law := DELAYS.get(delay):
        assert reaching[1:-1] == pytest.approx(law.sf(life.ends[:-1]), rel=1e-6, abs=0)
        assert life.spread == pytest.approx(law.var() / mean**2, rel=0.02, abs=0)
