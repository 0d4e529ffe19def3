"""`--dtype uint16`: the true range of the finished tiles, the scale that holds it, and sharing that in a batch."""
