"""Data flows one way, so each part of the package imports only from those before it."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path
from typing import get_args

import pytest

import mmanova_ppl

ROOT = Path(mmanova_ppl.__file__).parent
ORDER = [
    "version",
    "support",
    "tables",
    "design",
    "kernels",
    "simulate",
    "priors",
    "draws",
    "analytic",
    "marginal",
    "gibbs",
    "mcmc",
    "verification",
    "vouching",
    "results",
    "likelihoods",
    "costs",
    "routes",
    "model",
    "checks",
    "maps",
    "cli",
    "__main__",
]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
    if path != ROOT / "__init__.py"
}


def imports_of(module):
    """Every name that it imports, inside functions and for type checking too."""
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{each.name}" for each in node.names)


def own_imports(module):
    for name in imports_of(module):
        if name.startswith("mmanova_ppl."):
            inner = name.removeprefix("mmanova_ppl.")
            yield inner if inner in FILES else inner.rpartition(".")[0]


def part_of(module):
    return module.partition(".")[0]


def test_each_part_imports_only_from_those_before_it():
    upward = [
        (module, other)
        for module in FILES
        for other in own_imports(module)
        if ORDER.index(part_of(other)) > ORDER.index(part_of(module))
    ]
    assert not upward


def test_no_folder_has_a_circle_of_imports():
    graph = {name: set(own_imports(name)) for name in FILES}
    assert set(TopologicalSorter(graph).static_order()) >= set(graph)


@pytest.mark.parametrize(
    "part, barred",
    [
        ("analytic", ("pymc", "pytensor")),
        ("gibbs", ("pymc", "pytensor", "mmanova_ppl.analytic")),
        ("marginal", ("pymc", "pytensor", "numba", "mmanova_ppl.analytic")),
        ("mcmc", ("mmanova_ppl.analytic", "mmanova_ppl.marginal")),
        ("verification", ("mmanova_ppl.analytic", "mmanova_ppl.gibbs")),
        ("results", ("mmanova_ppl.analytic", "mmanova_ppl.gibbs", "mmanova_ppl.mcmc")),
    ],
)
def test_the_engines_stay_apart(part, barred):
    modules = [module for module in FILES if part_of(module) == part]
    assert modules
    assert not [(m, name) for m in modules for name in imports_of(m) if name.startswith(barred)]


def test_nothing_asks_which_family_a_prior_is():
    from mmanova_ppl.priors import FAMILIES

    families = {family.__name__ for family in FAMILIES.values()}
    asking = [
        module
        for module, path in FILES.items()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance"
        if families & {getattr(each, "id", None) for each in ast.walk(node.args[1])}
    ]
    assert not asking


def test_the_released_import_paths_work():
    from mmanova_ppl.cli import main
    from mmanova_ppl.priors import HalfT
    from mmanova_ppl.results.draws import Draws

    assert callable(main) and HalfT is mmanova_ppl.HalfT and Draws is mmanova_ppl.Draws


def _with_subclasses(kind):
    return {kind.__name__}.union(*map(_with_subclasses, kind.__subclasses__()))


def questions_of_kind(source):
    """Each expression that tells forms, relationships or errors apart by type or by raw field."""
    from mmanova_ppl.design.linear.errors import Adjustment
    from mmanova_ppl.design.linear.forms import Form
    from mmanova_ppl.design.relatives.relationships import Relationship

    kinds = _with_subclasses(Form) | _with_subclasses(Adjustment)
    kinds |= {each.__name__ for each in get_args(Relationship)}
    saved = {"group_of_row", "weights", "known", "by", "weight_column", "known_columns"}
    for node in ast.walk(ast.parse(source)):
        tested = []
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
            tested = node.args[1:]
        elif isinstance(node, ast.Compare):
            tested = node.comparators
        elif isinstance(node, ast.MatchClass):
            tested = [node.cls]
        names = {
            getattr(each, "id", getattr(each, "attr", None))
            for part in tested
            for each in ast.walk(part)
        }
        is_raw = isinstance(node, ast.Attribute) and (
            node.attr == "structure"
            or (node.attr == "adjustments" and ast.unparse(node.value).endswith("errors"))
            or (node.attr in saved and ast.unparse(node.value).endswith("residual"))
        )
        if is_raw or kinds & names:
            yield ast.unparse(node)


def test_nothing_asks_which_form_relationship_or_errors_it_has():
    # The last two make the residual's record, and hand its weights on to least squares.
    owners = {"priors.prior", "design.linear.errors", "design.build", "design.rows.residuals"}
    asking = [
        (module, question)
        for module, path in FILES.items()
        if module not in owners
        for question in questions_of_kind(path.read_text(encoding="utf-8"))
    ]
    assert not asking


@pytest.mark.parametrize(
    "source",
    [
        "prior.structure == 'scaled'",
        "isinstance(form, forms.Diagonal)",
        "type(block.relationship) is PedigreeRelationship",
        "design.residual.known is None",
    ],
)
def test_such_a_question_would_be_found(source):
    assert list(questions_of_kind(source))
