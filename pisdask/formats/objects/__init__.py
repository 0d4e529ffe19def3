"""Images that are in memory already: each kind is read as a file would be, and gets its results back as its like."""
