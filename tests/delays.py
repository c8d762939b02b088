"""Delays of every kind, from constant to very long-tailed, each with SciPy's distribution."""

import math

from scipy import stats


class _TwoExponentials(stats.rv_continuous):
    def _sf(self, x):
        return 0.999 * stats.expon.sf(x) + 0.001 * stats.expon.sf(x, scale=1000)

    def _cdf(self, x):
        return 0.999 * stats.expon.cdf(x) + 0.001 * stats.expon.cdf(x, scale=1000)

    def _pdf(self, x):
        return 0.999 * stats.expon.pdf(x) + 0.001 * stats.expon.pdf(x, scale=1000)

    def _stats(self):
        return 1.999, 2 * (0.999 + 1000) - 1.999**2, None, None


DELAYS = {
    "uniform(9.99,10.01)": stats.uniform(9.99, 0.02),
    "normal(10,0.1)": stats.norm(10, 0.1),
    "uniform(0,4)": stats.uniform(0, 4),
    "erlang(3,2)": stats.gamma(3, scale=0.5),
    "gamma(400,0.01)": stats.gamma(400, scale=0.01),
    "gamma(0.2,5)": stats.gamma(0.2, scale=5),
    "rayleigh(3)": stats.rayleigh(scale=3),
    "weibull(5,2)": stats.weibull_min(5, scale=2),
    "weibull(0.3,1)": stats.weibull_min(0.3),
    "lognormal(1,0.5)": stats.lognorm(0.5, scale=math.e),
    "lognormal(0,3)": stats.lognorm(3),
    "hyperexponential2(0.999,1,0.001)": _TwoExponentials(a=0)(),
}
MEANS = {"dirac(7)": 7.0, "exponential(0.5)": 2.0} | {text: float(law.mean()) for text, law in DELAYS.items()}
