"""The list of sources: its rows in each tile, their way into one table, and its file."""
