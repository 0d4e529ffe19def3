"""Which edition of the solver this is. Tiles of two editions would not join, so one output never holds both."""

# Raise this with any change to tuning, a solver or an operator that moves a tile by more than the seams allow,
# which is 1e-3 of its peak. Edition 1 is that of release 0.2, and 2 that of release 0.3.
EDITION = 6
