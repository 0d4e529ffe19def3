"""Cutting a job into tiles, restoring one, and feeding them to a cluster."""
