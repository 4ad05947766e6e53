"""Seeded replicates, side by side, with a checkpoint."""
