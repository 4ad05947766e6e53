"""What the marginal likelihood gives beside draws: REML estimates, and Bayes factors."""
