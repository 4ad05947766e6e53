"""A release of nutpie or numba that changes what we reach into costs time, and nothing else."""

import ctypes
import importlib.metadata
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numba
import pytest

import mmanova_ppl as mm
from mmanova_ppl.mcmc import nuts
from mmanova_ppl.mcmc.tape import chains
from mmanova_ppl.support.notes import to_print
from mmanova_ppl.support.private_interfaces import compiler_failures_explained

TABLE = mm.simulate_one_way(1, 12, 4, rng=1)


@pytest.fixture
def untested():
    chains.self_test.cache_clear()


def by_nuts():
    return mm.fit("y1 ~ alpha", TABLE, engine="pymc", draws=40, rng=1)


def test_a_new_release_of_nutpie_that_works_keeps_the_tape(untested, monkeypatch):
    import nutpie

    def version(name, real=importlib.metadata.version):
        return "0.16.99" if name == "nutpie" else real(name)

    monkeypatch.setattr(nutpie, "__version__", "0.16.99")
    monkeypatch.setattr(nuts, "version", version)
    assert by_nuts().settings["backend"] == "tape"


def renamed_record(patch):
    patch.delattr("nutpie.compile_pymc.CompiledPyMCModel")


def panic(patch):
    def sample(*arguments, **options):
        raise type("PanicException", (BaseException,), {})("unwrap on None")

    patch.setattr("nutpie.sample", sample)


def draws_in_another_order(patch):
    def run(*arguments, real=chains.run_chains, **options):
        points, statistics = real(*arguments, **options)
        return [each[:, ::-1] for each in points], statistics

    patch.setattr(chains, "run_chains", run)


def no_callbacks_in_numba(patch):
    import mmanova_ppl.mcmc.tape as tape

    patch.setitem(sys.modules, "numba.core.ccallback", None)
    for name in "chains", "kernel":
        patch.delitem(sys.modules, f"{tape.__name__}.{name}")
        patch.delattr(tape, name)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", [renamed_record, panic, draws_in_another_order, no_callbacks_in_numba]
)
def test_one_that_fails_the_self_test_gets_a_standard_back_end(untested, monkeypatch, change):
    def standard(model, names, length, settings, rng, backend, progress):
        """The mended tape stands in for numba, which would take a minute to compile."""
        broken.undo()
        variables = [model[name] for name in names]
        found = nuts._on_tape(model, variables, length, settings, rng, progress, None)
        chains.self_test.cache_clear()
        change(broken)
        return replace(found, backend=backend)

    monkeypatch.setattr(nuts, "_standard", standard)
    with monkeypatch.context() as broken:
        change(broken)
        fit = by_nuts()
    assert fit.settings["backend"] == "numba"
    assert any("not the tape, as it failed its self-test on nutpie" in note for note in fit.notes)


UNBALANCED = TABLE.iloc[3:]


def test_a_sweep_that_numba_cannot_compile_gives_way_to_nuts(monkeypatch):
    from mmanova_ppl.gibbs.compiled import linking, sweep

    # As if a dispatcher had lost its private methods.
    changed = replace(linking._ROUTINES[sweep.run], dispatcher=object(), address=ctypes.c_void_p())
    monkeypatch.setitem(linking._ROUTINES, sweep.run, changed)
    fit = mm.fit("y1 ~ alpha", UNBALANCED, draws=400, rng=1)
    assert fit.sampler == "nuts"
    assert any("cannot be compiled with numba" in note for note in to_print(fit.notes))
    with pytest.raises(mm.MmanovaError, match=r'cannot be compiled .* Use engine="pymc"'):
        mm.fit("y1 ~ alpha", UNBALANCED, engine="gibbs")


def test_an_error_of_a_running_kernel_is_not_blamed_on_numba():
    @numba.njit
    def faulty(x):
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError), compiler_failures_explained():
        faulty(1)


@pytest.mark.slow
def test_a_numba_without_its_private_parts_still_fits_every_kind_of_model():
    program = """
import sys
import numba.core.caching, numba.core.cpu, numba.extending, pandas as pd
import mmanova_ppl as mm
from mmanova_ppl.support import compat, variates

compat.load_pymc()
numba.njit(lambda: 0)()
del numba.core.caching.FunctionCache, numba.core.cpu.CPUTargetOptions
del numba.extending.lower_getattr_generic, variates.cgutils
table = mm.simulate_one_way(1, 12, 4, rng=1)
for fit in (
    mm.fit("y1 ~ alpha", table.iloc[3:], draws=400, rng=1),
    mm.fit("y1 + y2 ~ alpha", table, priors="hierarchical", draws=400, rng=1),
):
    print(fit.sampler, *(any(words in note for note in fit.notes) for words in sys.argv[1:]))
sibs = pd.DataFrame({"id": list("cde"), "sire": list("aac"), "dam": list("bbd")})
print(mm.pedigree(sibs).inbreeding.max())
"""
    command = [sys.executable, "-c", program, "A slower engine ran", "cannot be kept on disk"]
    printed = subprocess.check_output(command, text=True, cwd=Path(mm.__file__).parents[1])
    assert printed.splitlines() == ["nuts True True", "nuts True True", "0.25"]
