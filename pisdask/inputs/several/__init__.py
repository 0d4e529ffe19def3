"""From the several images that `combine` is given to one job, whose input is the image that they amount to."""
