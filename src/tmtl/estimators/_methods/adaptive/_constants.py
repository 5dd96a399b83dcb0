"""The constants of `adaptive`.

They were set by held-out error on batches B1 and B3 of liu2021_pbmc and on simulated data. Batch B2 and the other data
sets were only ever reported. Terms that merely keep a matrix invertible stand beside that matrix.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

# Step 1: a domain's own model
#: The ridge penalties to average over, as multiples of the kernel's mean diagonal.
RIDGE_PENALTIES = np.logspace(-2, 3, 21)
#: Steps toward the prior over those penalties that all directions share, and the least mass that a penalty keeps.
EM_STEPS, EM_FLOOR = 3, 1e-3
#: A sharp effect must stand this many standard errors out of what a ridge at this penalty explains.
SHARP_Z, SHARP_RIDGE = 3.0, 6.0
#: Added to a gene's variance in the lasso, as a share of the mean, so that near-constant genes are not singled out.
SHARP_VARIANCE_FLOOR = 0.2

# Step 2: the sources
#: Only the most promising sources are used, so that the cost grows linearly with the number of domains.
MAX_SOURCES = 12
#: How far a protein's and a gene's effects are expected to differ in size between the sources and the target.
PROTEIN_SCALE_SD, GENE_SCALE_SD = 0.4, 0.25
#: Only the genes with the largest effects are rescaled, to bound the cost.
MAX_RESCALED_GENES = 500
#: A gene's prior variance is its importance to the sources to this power, which softens their verdict ...
IMPORTANCE_POWER = 0.7
#: ... times its variance in the target, plus a floor, to this one: genes that vary more have less effect a unit.
VARIANCE_POWER, VARIANCE_FLOOR = -0.3, 0.05
#: The prior counts half when the sources' and the target's importances correlate by this many standard errors.
HALF_AGREEMENT_Z = 2.0
#: The prior variance of the fitted values along the sources' coefficients, relative to that from single genes.
SUBSPACE_SHARE = 0.3

# Step 3: the correction
#: With no source, the share of signal that is expected along the responses' principal axes, beside what was fitted.
UNAIDED_SIGNAL_SHARE = 0.3


# Step 4: the blend
@dataclass(frozen=True)
class BlendPrior:
    """One Gaussian of the mixture prior on the members' weights. A member that is not named has mean zero."""

    probability: float
    sd: float
    mean: Mapping[str, float]


#: Sources that help with many small effects, as in CITE-seq.
DENSE = BlendPrior(0.8, 0.25, {"transfer": 0.64, "own": 0.22, "debiased": 0.1, "target_only": 0.04})
#: The paper's sparse truth.
SPARSE = BlendPrior(0.1, 0.15, {"debiased": 1.0})
#: Sources of no use.
UNRELATED = BlendPrior(0.1, 0.25, {"own": 0.5, "target_only": 0.1, "ridge": 0.4})
BLEND_PRIORS = (DENSE, SPARSE, UNRELATED)
