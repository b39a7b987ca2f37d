"""What the loop aims at: the reference, the operating point and the steady-state target."""
