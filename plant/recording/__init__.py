"""The record of a run, and its summary with the verdicts and the warnings."""
