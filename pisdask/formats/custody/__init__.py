"""Keeping outputs safe: knowing which files are pisdask's, and replacing only those, only with something whole."""
