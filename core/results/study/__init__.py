"""A study's result: its tables, digests and figures."""
