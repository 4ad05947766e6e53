"""Gibbs sampling for tables with no closed form. It never imports PyMC."""

from mmanova_ppl.support.private_interfaces import compiler_failures_explained

with compiler_failures_explained():
    from mmanova_ppl.gibbs.chain import Chain
    from mmanova_ppl.gibbs.compiled.ahead import compiling_ahead, without_collecting
    from mmanova_ppl.gibbs.engine import CHAINS, Run, obstacles, prepare, sample, tune
    from mmanova_ppl.gibbs.layout import Layout
    from mmanova_ppl.gibbs.problem import Problem

__all__ = [
    "CHAINS",
    "Chain",
    "Layout",
    "Problem",
    "Run",
    "compiling_ahead",
    "obstacles",
    "prepare",
    "sample",
    "tune",
    "without_collecting",
]
