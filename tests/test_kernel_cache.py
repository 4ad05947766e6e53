"""Compiled code on disk never outlives its sources, and a bad disk costs only time."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mmanova_ppl as mm

PACKAGE = Path(mm.__file__).parent
KERNEL = "from mmanova_ppl.support.compiling import kernel\n"
FILES = {
    "__init__": "",
    "settings": "FACTOR = 2\n\ndef describe():\n    return 'old'\n",
    "leaf": KERNEL + "from toy.settings import FACTOR, describe\n"
    "@kernel\ndef scaled(x):\n    return FACTOR * x + 0\n",
    "middle": KERNEL + "from toy import leaf\n@kernel\ndef passed(x):\n    return leaf.scaled(x)\n",
    "top": KERNEL + "from toy.middle import passed\n@kernel\ndef run(x):\n    return passed(x)\n",
}
RUN = "from toy.top import run; print(run(10), len(run.stats.cache_hits))"


def python(program, folder):
    paths = os.pathsep.join([str(folder), str(PACKAGE.parent)])
    environment = os.environ | {"PYTHONPATH": paths, "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-c", program]
    return subprocess.check_output(command, env=environment, cwd=folder, text=True).strip()


def edit(file, old, new):
    source = file.read_text()
    assert old in source
    file.write_text(source.replace(old, new))
    # Python itself would miss an edit within the same second.
    for bytecode in file.parent.glob(f"__pycache__/{file.stem}.*.pyc"):
        bytecode.unlink()


@pytest.fixture
def toy(tmp_path):
    """A package whose kernel calls through two other files, and has been compiled."""
    (folder := tmp_path / "toy").mkdir()
    for name, source in FILES.items():
        (folder / f"{name}.py").write_text(source)
    assert python(RUN, tmp_path) == "20 0"
    return folder


@pytest.mark.slow
def test_a_change_to_a_callee_or_a_constant_is_compiled_and_no_other(toy):
    edit(toy / "settings.py", "old", "new")
    assert python(RUN, toy.parent) == "20 1"
    edit(toy / "leaf.py", "+ 0", "+ 1")
    assert python(RUN, toy.parent) == "21 0"
    edit(toy / "settings.py", "2", "3")
    assert python(RUN, toy.parent) == "31 0"
    assert len(list(toy.glob("__pycache__/top.*.nbc"))) == 1


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_leaves_the_code_in_memory_and_no_old_code_behind(toy):
    edit(toy / "leaf.py", "+ 0", "+ 1")
    # There is room for numba's index, and not for its code.
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)); "
    assert python(f"import mmanova_ppl.support.compiling; {full}{RUN}", toy.parent) == "21 0"
    assert list(toy.glob("__pycache__/top.*.nbi"))
    assert python(RUN, toy.parent) == "21 0"


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_damaged_file_is_replaced(toy, ending):
    for file in toy.glob(f"__pycache__/*.{ending}"):
        file.write_bytes(file.read_bytes()[:40])
    assert [python(RUN, toy.parent) for _ in range(2)] == ["20 0", "20 1"]


@pytest.mark.slow
def test_a_program_that_runs_through_an_upgrade_leaves_no_old_code(toy):
    shutil.rmtree(toy / "__pycache__")
    upgrade = f"open('toy/leaf.py', 'w').write({FILES['leaf'].replace('+ 0', '+ 100')!r})"
    assert python(f"import toy.top; {upgrade}; {RUN}", toy.parent) == "20 0"
    assert python(RUN, toy.parent) == "120 0"


@pytest.mark.slow
def test_every_kernel_is_cached_and_has_the_same_key_in_any_order_of_imports(tmp_path):
    names = sorted(
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
        for file in PACKAGE.rglob("*.py")
        if "support.compiling import" in (text := file.read_text()) or "@routine" in text
    )
    program = """
import importlib
from numba.core.ccallback import CFunc
from numba.core.dispatcher import Dispatcher
from mmanova_ppl.gibbs.compiled.linking import _ROUTINES
modules = [importlib.import_module(name) for name in {}]
found = [each for module in modules for each in vars(module).values()]
found += [each.dispatcher for each in _ROUTINES.values()]
kernels = [each for each in found if isinstance(each, Dispatcher | CFunc)]
print(*sorted(each._cache._stem for each in kernels if each.__name__ != "_digamma"))
"""
    forwards, backwards = (python(program.format(each), tmp_path) for each in (names, names[::-1]))
    assert forwards == backwards
    assert len(forwards.split()) > 50
