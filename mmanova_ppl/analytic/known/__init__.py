"""The engine for many responses, where each Σ_b is σ²_b times a known matrix (section 4)."""

from mmanova_ppl.analytic.known.engine import obstacles, sample

__all__ = ["obstacles", "sample"]
