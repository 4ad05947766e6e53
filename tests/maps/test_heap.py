import os
import platform
import subprocess
import sys

import pytest

FAULTS = """
import resource
import numpy as np
from mmanova_ppl.support.heap import reusing_memory

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        np.ones(100_000) * np.ones(100_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

print(faults())
with reusing_memory():
    print(faults())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc trims its heap so")
def test_temporaries_reuse_their_pages_under_dasks_setting():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    printed = subprocess.check_output([sys.executable, "-c", FAULTS], env=environment)
    without, within = map(int, printed.split())
    assert within < without / 10
