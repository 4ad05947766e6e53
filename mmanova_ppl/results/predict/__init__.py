"""Predictions, and checks of the model against its table."""
