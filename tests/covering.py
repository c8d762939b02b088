"""The one check of coverage, with enough runs for it to be able to fail."""

from scipy.special import bdtr

# With so many, intervals that cover 95% of the time fail once in 500 tries, and those of 80% pass once in 18.
RUNS = 80
SEEDS = range(RUNS)


def assert_nominal_coverage(intervals, exact):
    """Fails if fewer of these 95% intervals hold the exact value than chance explains."""
    assert len(intervals) >= RUNS
    covered = sum(interval.holds(exact) for interval in intervals)
    assert bdtr(covered, len(intervals), 0.95) > 0.005, f"{covered} of {len(intervals)} intervals hold {exact}"
