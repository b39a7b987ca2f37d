"""The paper's certificate and the sharp one, and the constants on which they rest."""
