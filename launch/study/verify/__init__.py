"""`etmpc verify`: the chance of a violation, and the worst disturbance."""
