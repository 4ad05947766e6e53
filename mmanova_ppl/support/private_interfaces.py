"""What happens when a release of numba changes one of its parts that the kernels reach into.

This imports no compiler, so it still loads when they do not.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from traceback import walk_tb

from mmanova_ppl.support.errors import MmanovaError

# The compiler itself, and our modules that extend it.
_COMPILERS = {
    "numba",
    "llvmlite",
    "mmanova_ppl.support.compiling",
    "mmanova_ppl.support.variates",
    "mmanova_ppl.gibbs.compiled.linking",
    "mmanova_ppl.gibbs.compiled.packing",
    "mmanova_ppl.gibbs.compiled.signatures",
}
_REMEDY = "`pip install --upgrade` of this package puts back a numba that it supports."
_notes: set[str] = set()


class CannotCompile(MmanovaError):
    """The installed numba cannot build a sampler. One that needs less of it may do."""


@contextmanager
def compiler_failures_explained() -> Iterator[None]:
    """An error from a kernel that is already running has none of their frames, and passes."""
    try:
        yield
    except (MmanovaError, MemoryError):
        raise
    except Exception as error:
        homes = [frame.f_globals.get("__name__", "") for frame, _ in walk_tb(error.__traceback__)]
        packages = {home.partition(".")[0] for home in homes}
        # What PyTensor asks of numba depends on the user's graph.
        if "pytensor" in packages or _COMPILERS.isdisjoint({*homes, *packages}):
            raise
        raise CannotCompile(f"The sampler cannot be compiled {_cause(error)}. {_REMEDY}") from error


def note_no_cache(error: Exception) -> None:
    _notes.add(
        f"Compiled code cannot be kept on disk {_cause(error)}, so each process compiles it again. "
        + _REMEDY
    )


def compiler_notes() -> list[str]:
    """What this process has had to do without."""
    return sorted(_notes)


def _cause(error: Exception) -> str:
    first_line = str(error).strip().partition("\n")[0]
    return f"with numba {version('numba')} ({type(error).__name__}: {first_line:.200})"
