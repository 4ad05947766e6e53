"""A release of nutpie or numba that changes what we reach into costs time, and nothing else."""

import importlib.metadata
import sys
from dataclasses import replace

import pytest

import mmanova_ppl as mm
from mmanova_ppl.mcmc import nuts
from mmanova_ppl.mcmc.tape import chains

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
