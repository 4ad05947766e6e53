"""What every family of priors can do."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple, TypeAlias

import numpy as np

from mmanova_ppl.design.linear import forms
from mmanova_ppl.priors.matrices import Tensor
from mmanova_ppl.priors.site import Site
from mmanova_ppl.support.arrays import Floats

# Every family by its `tag`, and by the `name` that users ask for it with.
FAMILIES: dict[str, type["Prior"]] = {}
NAMED: dict[str, type["Prior"]] = {}
SQUARE = "response response_bis"


class HalfTNumbers(NamedTuple):
    """Half-t(`df`) deviations with these scales, and LKJ(`eta`) for any correlations."""

    scale: Floats
    df: float
    eta: float = 1.0


class Prior:
    """A request for a prior, until `resolve` gives the same family with all its numbers set.

    Attributes:
        tag: The family's name in a saved file. None if it resolves to another family.
        name: What `priors=` takes for the family's defaults, if anything.
        saved_fields: Each field in a saved file, with its dims if it is an array.
        sites: The kinds of `Site` that it can be put on.
        covers_residual: Given alone, it is the residual's prior as well as every batch's.
        structure: What `form` gives by default: "full" for a density of the entries of Σ, or
            "diagonal" for one of the variances. Only `form` reads it.
        on_covariance: It is the prior of a covariance, and not of a level.
        on_total: It is stated on U = Σ + the noise in a level's estimate, and not on Σ.
        takes_stacks: Its `log_density` also takes NumPy's stacks of matrices, which is faster.
        conjugate: Given its numbers, an orthogonal design has a closed-form posterior.
    """

    tag: ClassVar[str | None] = None
    name: ClassVar[str | None] = None
    saved_fields: ClassVar[tuple[tuple[str, str], ...]] = ()
    sites: ClassVar[tuple[str, ...]] = ("batch", "residual")
    covers_residual: ClassVar[bool] = False
    structure: ClassVar[Literal["full", "diagonal", "scaled", "confined", "level"]] = "full"
    on_covariance: ClassVar[bool] = True
    on_total: ClassVar[bool] = False
    takes_stacks: ClassVar[bool] = False
    conjugate: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        for registry, key in ((FAMILIES, vars(cls).get("tag")), (NAMED, vars(cls).get("name"))):
            if key is not None:
                registry[key] = cls
        if "log_density" in vars(cls):
            cls.takes_stacks = vars(cls).get("takes_stacks", False)

    def resolve(self, site: Site) -> "Prior":
        """The prior at `site`, checked, with every default filled in."""
        return self

    def note(self, resolved: "Prior", site: Site) -> str | None:
        """What the user must be told of this request, with {} for the names that share it."""
        return None

    def uses_data(self, site: Site) -> bool:
        """Whether this request must be resolved again for other responses on the same design."""
        return True

    def form(self, order: int) -> forms.Form:
        """The matrices that it allows, and so what its density is a density of."""
        return forms.Diagonal(order) if self.structure == "diagonal" else forms.Full(order)

    def log_density(self, covariance: Tensor, noise: Tensor, xp: Any = np) -> Tensor:
        """The log density of one Σ, less a constant.

        Args:
            noise: U less Σ, as `noise.noise_of` gives it.
            xp: NumPy, or `pytensor.tensor`.
        """
        raise NotImplementedError

    def log_densities(self, covariances: Floats, noises: Floats, **given: Floats) -> Floats:
        """`log_density` along a first axis, which any hyperparameters in `given` have too."""
        if self.takes_stacks:
            return self.log_density(covariances, noises, **given)
        noises = np.broadcast_to(noises, covariances.shape)
        return np.array(
            [
                self.log_density(covariance, noises[at], **{k: v[at] for k, v in given.items()})
                for at, covariance in enumerate(covariances)
            ]
        )

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Draws of a proper prior: of U if it is `on_total`, before Σ is restricted."""
        raise NotImplementedError

    @property
    def family(self) -> "Prior":
        """Itself, as a prior on the responses that have its term."""
        return self

    @property
    def is_proper(self) -> bool:
        return False

    @property
    def rests_on_prior(self) -> bool:
        """Whether it stands in for levels that the table lacks."""
        return False

    @property
    def level_mean(self) -> Floats | None:
        """The mean of a term with one level. None where levels have mean zero."""
        return None

    def wishart(self) -> tuple[Floats, float] | None:
        """Ψ and κ, if U is inverse-Wishart with fixed ones."""
        return None

    def half_t(self) -> HalfTNumbers | None:
        """Its numbers, if the deviations of Σ are half-t and any correlations are LKJ."""
        return None

    @property
    def hyperparameter_names(self) -> tuple[str, ...]:
        """The labels of `Draws.hyperparameters`.

        A family that has any is inverse-Wishart given an unconstrained vector θ, and has the
        further methods of `Hierarchical`.
        """
        return ()

    def labelled(self, hyperparameters: Floats) -> dict[str, Floats]:
        """Draws of them by name. A saved fit may hold only the first ones, so new names go last."""
        columns = np.moveaxis(hyperparameters, -1, 0)
        return dict(zip(self.hyperparameter_names, columns, strict=False))

    def rank(self, dimension: int) -> int:
        return self.form(dimension).rank

    def inflation(self, df: int) -> float:
        """The factor by which it overstates the variances of a batch with `df` contrasts."""
        return 1.0

    def saved(self) -> dict[str, Any]:
        """The saved form: numbers and arrays under the keys of `saved_fields`."""
        return {field: getattr(self, field) for field, _ in self.saved_fields}

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "Prior":
        return cls(**{field: saved[field] for field, _ in cls.saved_fields})


# By name: every covariance, and any one-level term that has a `Normal`.
Priors: TypeAlias = Mapping[str, Prior]
PriorRequest: TypeAlias = Prior | str | Mapping[str, Prior | str] | None
