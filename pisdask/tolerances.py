"""How much an approximation or a rounding may change. Light that is moved counts twice in a sum of differences."""

import numpy as np

EPSILON = float(np.finfo(np.float32).eps)  # of one operation in single precision, such as an FFT's output
ROUNDING = float(np.finfo(np.float32).resolution)  # of a PSF that was computed and stored in single precision
UNSEEN_LIGHT = 1e-5  # the share that a blur may drop or move and still count as exact; far below a seam
SLIGHT_LIGHT = 0.02  # the share that a stand-in, a picture or a total may drop or move
SAME_NUMBER = 0.02  # values that were meant to be equal, but printed or measured apart, differ by less
