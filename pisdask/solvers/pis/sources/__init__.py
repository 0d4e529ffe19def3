"""Compact sources: their posterior, with the extended emission integrated out."""
