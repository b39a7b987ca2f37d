"""The result of several loops on one channel."""
