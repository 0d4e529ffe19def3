"""From a solve to numbers that can be published: kept noise, errors, residuals, the source list and linked channels."""
