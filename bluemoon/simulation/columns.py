"""The columns of a *view*: the table of doubles in which a move lister describes a state and the moves out of it.

Row 0 is about the state itself, and row k about move k - 1.
"""

# The row of a move.
(
    CHANCE,  # of the move, given that the state is left
    RARE,  # the rare gain of entering its target
    SECOND,  # the second gain of that
    ENDS,  # whether a run ends there
    NODE,  # the target's node, or UNKNOWN
    WHEN,  # the time of the move, or NaN if that is still to be drawn
    COLUMNS,
) = range(7)

# The row of the state. If the moves have times, its column WHEN holds the time that those count from.
(
    LEAVING,  # the rate of leaving the state, or in a DTMC the chance
    OWN_TERMINAL_REWARD,
    OWN_RARE,  # the rate at which a run earns the rare gain while it is there
    OWN_COMMON,  # the same for the common gain of a ratio
) = range(4)
