"""How far above the noise something must stand to be taken for real."""

SIGNIFICANT = 5.0  # standard deviations, which Gaussian noise reaches once in a few million tries
