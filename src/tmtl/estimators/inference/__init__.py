"""Tests and intervals for the target's coefficients. docs/method.md states the estimator and its assumptions."""

from ._arrays import infer_coefficients
from ._cells import DomainCells
from ._infer import Inference, infer_targets
