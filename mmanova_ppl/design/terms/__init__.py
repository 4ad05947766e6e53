"""Each term's covariate, levels, constraints and margins."""
