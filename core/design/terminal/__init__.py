"""The choice of the terminal set: certified, uncertified, or none."""
