"""One run's result: its summary, tables and figures."""
