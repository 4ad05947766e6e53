"""Ctrl-C during a save, and what a killed save leaves."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

import mmanova_ppl as mm
from mmanova_ppl.results.storage import file_format
from mmanova_ppl.results.storage.writing import write_files


class InterruptedAsItGoes:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)


@pytest.fixture
def interruptible():
    """A job in the background starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_ctrl_c_in_a_destructor_still_stops_the_save(tmp_path, monkeypatch, interruptible):
    fit = mm.fit("y1 ~ C(alpha)", mm.simulate_one_way(1, 6, 3, rng=1), draws=8, rng=1)
    (path := tmp_path / "fit.nc").write_text("old")
    put = file_format._put
    monkeypatch.setattr(file_format, "_put", lambda *given: [InterruptedAsItGoes(), put(*given)])
    with pytest.raises(KeyboardInterrupt):
        fit.save(path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_ctrl_c_among_the_renames_lets_them_finish(tmp_path, monkeypatch, interruptible):
    write_files([(tmp_path / name, "old") for name in "ab"])
    rename = os.replace
    monkeypatch.setattr(os, "replace", lambda *paths: [InterruptedAsItGoes(), rename(*paths)])
    with pytest.raises(KeyboardInterrupt):
        write_files([(tmp_path / name, "new") for name in "ab"])
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a": "new", "b": "new"}


def test_a_thread_can_save(tmp_path):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(write_files, [(tmp_path / "a", "text")]).result()
    assert (tmp_path / "a").read_text() == "text"


@pytest.mark.skipif(os.name != "posix", reason="uses locks")
def test_the_next_save_removes_only_what_was_abandoned(tmp_path):
    own = [".a.mmanova-0123abcd.part", ".a.0123abcd.part", ".a.mmanova-0123abcd.old"]
    stale = ".b.mmanova-0123abcd.part"
    old_but_needed = [".b.mmanova-0123abcd.old", ".film.0123abcd.part"]
    recent = ".c.mmanova-0123abcd.part"
    for name in (*own, stale, *old_but_needed, recent):
        (tmp_path / name).write_text("left")
    for name in (stale, *old_but_needed):
        os.utime(tmp_path / name, (0, 0))
    write_files([(tmp_path / "a", "new")])
    assert {path.name for path in tmp_path.iterdir()} == {"a", *old_but_needed, recent}


def test_a_save_leaves_the_drafts_of_one_that_is_running(tmp_path):
    def meanwhile(stream):
        write_files([(tmp_path / "a", "quick")])

    write_files([(tmp_path / "a", "slow"), (tmp_path / "b", meanwhile)])
    assert (tmp_path / "a").read_text() == "slow"
