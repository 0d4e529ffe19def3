"""One iteration loop; each method is a step over explicit state."""
