"""Terminal ingredients, the choice of parameters, and the certificates."""
