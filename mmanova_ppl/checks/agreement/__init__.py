"""Whether two sets of draws come from one distribution."""
