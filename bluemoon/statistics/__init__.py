"""What samples say: their sums, intervals, and when there are enough of them."""
