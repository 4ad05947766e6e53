"""The rows that are fitted: their selection, their sums, their errors and least squares."""
