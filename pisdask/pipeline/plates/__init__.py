"""A plate in and a plate out: a batch of fields that are tuned once, in one output."""
