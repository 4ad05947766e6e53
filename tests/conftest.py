from mmanova_ppl.support.compat import load_arviz

# Test modules import PyMC and nutpie themselves, on several workers at once.
load_arviz()
