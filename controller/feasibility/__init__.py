"""Whether a start is feasible, and why not."""
