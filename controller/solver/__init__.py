"""The numerical solvers and their initial guesses. They know nothing of scenarios."""
