"""The limits that many layers share: how long a kernel may run at a stretch, and how far a double reaches."""

# A kernel returns to Python after some milliseconds, so that timeouts and Ctrl-C are prompt. That is about so many:
OPERATIONS_PER_CALL = 10**7  # multiplications
STEPS_PER_CALL = 2**19  # steps on a chain
MOVES_PER_CALL = 2**16  # transitions that the model's own code has to work out

TINY = 1e-300  # stands in for 0 where there must be a logarithm, and still has all its digits
LARGEST_EXPONENT = 700.0  # whose exponential a double can hold, with room for a sum of some
