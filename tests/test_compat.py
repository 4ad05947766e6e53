import os
import subprocess
import sys
from importlib.metadata import version

import pytest

# Another process moves ArviZ's temporary file into place just before this one does.
LOSING_THE_RACE = """
from pathlib import Path
import mmanova_ppl as mm

replace = Path.replace
def too_late(self, target):
    if self.name == "daily_warning.tmp":
        replace(self, target)
        print("lost")
    return replace(self, target)
Path.replace = too_late

model = mm.Model("tas ~ model", mm.simulate_climate(rng=1))
"""


@pytest.mark.slow
@pytest.mark.skipif(
    sys.platform != "linux" or not version("arviz").startswith("0."),
    reason="needs ArviZ 0.x, and a cache folder that can be moved",
)
@pytest.mark.parametrize(
    "call",
    [
        "model.fit(engine='pymc', draws=400, rng=1)",
        "model.to_pymc()",
        "model.fit(rng=1).to_arviz()",
    ],
)
def test_survives_another_process_importing_arviz_at_once(call, tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-c", LOSING_THE_RACE + call]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == ["lost"]
