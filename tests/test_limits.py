"""Limits on memory and on threads."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
import scipy.linalg  # noqa: F401 (loads BLAS)
from threadpoolctl import threadpool_info, threadpool_limits

import mmanova_ppl as mm
from mmanova_ppl.support import limits
from mmanova_ppl.support.threads import one_blas_thread


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.skipif(not blas_threads(), reason="this BLAS cannot be limited")
def test_overlapping_limits_leave_blas_as_they_found_it():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with one_blas_thread():
            first_in.set()
            second_in.wait(60)
            inside = blas_threads()
        first_out.set()
        return inside

    def second():
        first_in.wait(60)
        with one_blas_thread():
            second_in.set()
            first_out.wait(60)

    # Newer threadpoolctl heeds only the first thread to set a limit, while that thread lives.
    with ThreadPoolExecutor(1) as pool:
        outer = pool.submit(threadpool_limits, 2, "blas").result()
    try:
        before = blas_threads()
        with ThreadPoolExecutor(2) as pool:
            inside = pool.submit(first)
            pool.submit(second).result()
        assert inside.result() == {1}
        assert blas_threads() == before != {1}
    finally:
        with ThreadPoolExecutor(1) as pool:
            pool.submit(outer.restore_original_limits).result()


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/job/step", {"job/memory.max": "1000000000", "job/step/memory.max": "max"}),
        ("0::/", {"memory.max": "1000000000\n"}),
        ("5:cpu:/\n4:memory:/docker/1a", {"memory/memory.limit_in_bytes": "1000000000"}),
    ],
)
def test_a_container_s_limit_is_heeded(tmp_path, monkeypatch, groups, files):
    for name, text in (files | {"cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.delenv("MMANOVA_MEMORY_GB", raising=False)
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(limits, "_CONTROL_GROUPS", tmp_path)
    assert limits.memory_limit() == 5e8
    with pytest.raises(mm.MmanovaError, match=r"with 9,000 levels, would need .* 0\.5 GB"):
        limits.check_dense_levels(9000, "The matrix")


def test_the_machine_s_memory_is_heeded_without_sysconf_as_on_windows(monkeypatch):
    monkeypatch.delenv("MMANOVA_MEMORY_GB", raising=False)
    monkeypatch.delattr("os.sysconf", raising=False)
    monkeypatch.setattr(limits, "_installed", limits._installed.__wrapped__)
    assert 1e8 < limits._installed() < 1e14
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=6e8))
    assert limits.memory_limit() == 3e8


@pytest.mark.skipif(sys.platform != "linux", reason="needs ulimit")
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_the_process_s_own_limit_is_heeded(kind, monkeypatch):
    monkeypatch.delenv("MMANOVA_MEMORY_GB", raising=False)
    script = (
        f"import resource; resource.setrlimit(resource.{kind}, (10**9, 10**9))\n"
        "from mmanova_ppl.support.limits import memory_limit; print(memory_limit())"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert 2e8 < float(printed.stdout) < 5e8


@pytest.mark.parametrize(
    ("text", "homes"), [("threadpool_limits", ["threads.py"]), ("cache=True", [])]
)
def test_what_is_unsafe_to_do_directly_is_done_in_one_place(text, homes):
    sources = Path(mm.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if text in path.read_text(encoding="utf-8")] == homes
