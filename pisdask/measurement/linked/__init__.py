"""Bands that show the same sources: one fit of their sum gives places and shapes, and each band its colours."""
