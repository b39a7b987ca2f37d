"""From a user's matrices, Python function, CasADi function or python-control system to equations."""
