"""The state estimate and the disturbance observer."""
