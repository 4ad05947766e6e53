"""The closed form under a known correlation."""
