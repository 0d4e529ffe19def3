"""From a finished output to evidence, to verdicts, to a page."""
