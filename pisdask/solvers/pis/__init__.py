"""The default method: the posterior of the compact sources, and iterative shrinkage for the extended emission."""
