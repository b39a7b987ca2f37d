"""The controller node: it answers each sample with a plan."""
