"""The smart sensor: it sees the state at every tick and decides when to send it."""
