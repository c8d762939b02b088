"""The layout of a particle: a row of 64-bit words that holds its packed state and then its *notes*.

A record of a particle's step has the same layout. These are the notes:

    WEIGHT   double   the probability that it stands for. It is up to date only in a record
    TIME     double   the time of the model
    MASS     double   its weight times its value, which is what it is expected to gain
    VALUE    double   the logarithm of the value that MASS counts by, as it was taken to be on arrival
    GROWTH   double   only in a record: the factor by which the mass grows up to the next record
    STEPS    int      only in a record: the number of steps up to the next record
    COLUMN   int      the one of the two gains that it adds to
    AGE      int      the number of moves since its launch
    ARRIVED  bool     whether it has just entered its state by a move, rather than waited there
    RECORD   int      the number of its last record
"""

import numpy as np

from bluemoon.simulation.tilted import TIME

MASS, VALUE, GROWTH, STEPS, COLUMN, AGE, ARRIVED, RECORD, EXTRA_WORDS = range(TIME + 1, TIME + 10)
RARE_GAIN, COMMON_GAIN = range(2)  # the columns of a sample's two gains


def double_note(particles: np.ndarray, note: int) -> np.ndarray:
    """Return a view of one note of all the particles, which must be one that holds a double."""
    return particles[:, note - EXTRA_WORDS].view(np.float64)
