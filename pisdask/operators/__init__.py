"""The linear operators and proximal maps that the solvers are made of."""
