"""The one model of all options, the parsers of their values, and pipeline files."""
