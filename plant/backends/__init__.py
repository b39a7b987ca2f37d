"""What moves the plant: the scenario's equations, a Python class or an FMU."""
