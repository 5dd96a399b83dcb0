"""Penalised least squares on arrays.

The fused problem is solved in the coordinates ``(B^0, B^l - B^0)``, where it is one weighted lasso. Its coefficients
are stacked in *blocks* of ``p`` rows: block 0 is shared by all domains, and block ``1 + d`` is the contrast of domain
``d``. The target is the domain whose contrast has an infinite threshold. One domain has block 0 alone.

Inside this package the loss is ``0.5 * ||Y - X B||^2``, and a *threshold* is a penalty on that scale.
"""
