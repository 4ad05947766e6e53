import os
import sys

# Before NumPy loads. The tests run side by side, so each keeps to one BLAS thread.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
if sys.platform == "win32":
    # For the workers, whose tests read text files without naming an encoding.
    os.environ.setdefault("PYTHONUTF8", "1")

from mmanova_ppl.support.compat import load_arviz

# Test modules import PyMC and nutpie themselves, on several workers at once.
load_arviz()
