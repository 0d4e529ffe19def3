"""The compiled fit of compact sources, one stamp at a time. `solvers/pis/sources` has the model and its priors."""
