"""Which guesses are tried for a plan, and what is sent when the problem has no solution."""
