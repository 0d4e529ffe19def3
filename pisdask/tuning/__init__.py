"""The noise model, background and weights, estimated from a bounded sample."""
