"""The wire protocol, the link models and the ZeroMQ transport."""
