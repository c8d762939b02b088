"""The words that follow a particle's state, after its weight and its time."""

from bluemoon.simulation.tilted import TIME

# Its MASS counts by the VALUE that it was taken to have on arrival, and it adds its gains to a COLUMN. Only a record
# has the weight, and the GROWTH by which the mass was multiplied in the STEPS up to the next record.
MASS, VALUE, GROWTH, STEPS, COLUMN, AGE, ARRIVED, RECORD, EXTRA_WORDS = range(TIME + 1, TIME + 10)
