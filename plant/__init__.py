"""The plant node: it integrates the dynamics, owns the clock and records the run."""
