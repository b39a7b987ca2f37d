"""The plant's equations, their integration and the signals that drive them."""
