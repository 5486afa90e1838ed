"""The people over whom effects are averaged, as a weight ``h(pi)`` on everyone in the study.

The propensity is estimated, so the plug-in term of the moment function gets the weight
``h + h'(pi) (Z - pi)``, and its other terms get ``h``. The extra term takes the propensity's error
out of the population, to first order. For the treated it makes the plug-in weight ``Z`` itself.

References
----------
Li, Morgan and Zaslavsky (2018). Balancing covariates via propensity score weighting. Journal of
the American Statistical Association 113, 390-400.
"""

from dataclasses import dataclass

from numpy.polynomial import polynomial

from etereg._typing import Array


@dataclass(frozen=True)
class Population:
    abbreviation: str  # of its mean effect
    among: str  # to follow "the effect"
    description: str
    coefficients: tuple[int, ...]  # of h, as a polynomial in pi
    needed_arms: tuple[int, ...]  # those that it takes some chance of, for everyone in it

    @property
    def title(self) -> str:
        return f"Average effect ({self.abbreviation})"

    def weights(self, pi: Array) -> Array:
        return polynomial.polyval(pi, self.coefficients)

    def extra_mass(self, pi: Array, z: Array) -> Array:
        """``h' (Z - pi) / h``: the plug-in term's further weight, as a share of ``h``."""
        slopes = polynomial.polyval(pi, polynomial.polyder(self.coefficients))
        return slopes * (z - pi) / self.weights(pi)


POPULATIONS = {
    "all": Population("ATE", "", "everyone", (1,), (0, 1)),
    "treated": Population("ATT", " among the treated", "the treated", (0, 1), (0,)),
    "control": Population("ATC", " among the controls", "the controls", (1, -1), (1,)),
    "overlap": Population(
        "ATO",
        " in the overlap population",
        "the overlap population, which weights people by pi (1 - pi) for the propensity pi",
        (0, 1, -1),
        (),
    ),
}
