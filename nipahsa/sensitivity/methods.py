"""The ranking methods. A new one needs an estimator, a line here, and a design in `runs.sampling`."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from nipahsa.formulas.graph import Array
from nipahsa.runs.design import Design
from nipahsa.sensitivity.correlation import prcc_indices
from nipahsa.sensitivity.indices import Estimates
from nipahsa.sensitivity.refined import refined_indices
from nipahsa.sensitivity.salib_methods import delta_indices, efast_indices, morris_indices, pawn_indices
from nipahsa.sensitivity.shapley import shapley_indices
from nipahsa.sensitivity.variance import sobol_indices


@dataclass(frozen=True)
class Method:
    title: str
    main_index: str  # the one that ranks and verdicts rest on
    threshold: float  # between negligible and influential
    estimator: Callable[[Design, Array], Estimates] | None = None
    designs: tuple[str, ...] = ()
    relative: bool = False  # the threshold is a share of the largest index
    biased: bool = False  # a parameter that does nothing gets the noise floor, not 0
    uses_variance: bool = False
    # Given means of replicates as real parts, and draws of their errors as imaginary ones, it takes the errors out.
    allows_for_chance: bool = False


_ANY_SAMPLE = ("lhs", "given")
METHODS = {
    "local": Method("Elasticity", "elasticity", 0.1),
    "morris": Method("Morris", "mu_star", 0.1, morris_indices, ("morris",), relative=True),
    "sobol": Method("Sobol", "ST", 0.01, sobol_indices, ("sobol",), uses_variance=True, allows_for_chance=True),
    "prcc": Method("PRCC", "prcc", 0.1, prcc_indices, _ANY_SAMPLE),
    "efast": Method("eFAST", "ST", 0.01, efast_indices, ("efast",), biased=True, uses_variance=True),
    "delta": Method("Delta", "delta", 0.02, delta_indices, _ANY_SAMPLE, biased=True),
    "pawn": Method("PAWN", "pawn", 0.02, pawn_indices, _ANY_SAMPLE, biased=True),
    "shapley": Method(
        "Shapley", "shapley", 0.01, shapley_indices, _ANY_SAMPLE, uses_variance=True, allows_for_chance=True
    ),
}
REFINED = replace(METHODS["sobol"], title="Refined Sobol", estimator=refined_indices)
