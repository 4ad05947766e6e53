"""Lay a linear model out for the sweep. Nothing here depends on the responses' values."""

from mmanova_ppl.gibbs.layout.layout import Layout

__all__ = ["Layout"]
