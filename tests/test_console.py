"""The command's streams, with stand-ins for what Windows gives a program."""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import mmanova_ppl as mm
from mmanova_ppl.cli import console, main


@pytest.fixture
def words(tmp_path):
    table = mm.simulate_one_way(1, 12, 4, rng=1).rename(columns={"alpha": "δ温度"})
    table.to_csv(tmp_path / "table.csv", index=False)
    return ["fit", str(tmp_path / "table.csv"), "y1 ~ δ温度", "--draws", "400", "--seed", "1"]


@pytest.mark.parametrize(
    ("windows", "asked", "label"),
    [(True, "", "δ温度"), (True, "cp1252", r"\u03b4"), (False, "", r"\u03b4")],
)
def test_redirected_output_is_utf_8_on_windows(words, tmp_path, monkeypatch, windows, asked, label):
    monkeypatch.setattr(console, "ON_WINDOWS", windows)
    monkeypatch.setenv("PYTHONIOENCODING", asked)
    with open(tmp_path / "out.csv", "w", encoding="cp1252") as redirected:
        monkeypatch.setattr(sys, "stdout", redirected)
        assert main([*words, "--format", "csv"]) == 0
    assert label in pd.read_csv(tmp_path / "out.csv", encoding="utf-8").to_string()


def refusing(path, number):
    """A stream whose writes fail for as long as it leads to `path`."""

    class Refusing(io.FileIO):
        def write(self, content):
            if os.path.samestat(os.fstat(self.fileno()), path.stat()):
                raise OSError(number, os.strerror(number))
            return super().write(content)

    return io.TextIOWrapper(io.BufferedWriter(Refusing(path, "w")), encoding="utf-8")


@pytest.mark.parametrize(
    ("windows", "number", "status"),
    [(True, errno.EINVAL, 0), (False, errno.EINVAL, 2), (True, errno.ENOSPC, 2)],
)
def test_a_closed_pipe_is_einval_on_windows(words, tmp_path, monkeypatch, windows, number, status):
    monkeypatch.setattr(console, "ON_WINDOWS", windows)
    with refusing(tmp_path / "pipe", number) as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        assert main(words) == status


def test_help_may_go_to_a_closed_pipe(tmp_path, monkeypatch):
    with refusing(tmp_path / "pipe", errno.EPIPE) as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        with pytest.raises(SystemExit, match="0"):
            main(["--help"])


@pytest.mark.slow
def test_no_file_is_read_or_written_in_the_system_s_code_page(words, tmp_path):
    command = [sys.executable, "-X", "warn_default_encoding", "-m", "mmanova_ppl", *words]
    home = Path(mm.__file__).parent
    done = subprocess.run([*command, "--out", tmp_path], cwd=home.parent, capture_output=True)
    assert done.returncode == 0
    warned = [line for line in done.stderr.splitlines() if b"EncodingWarning" in line]
    assert not [line for line in warned if line.startswith(os.fsencode(home))]
