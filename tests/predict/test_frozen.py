import numpy as np
from support.frozen_prediction import FROZEN, outputs


def test_the_ready_model_predicts_what_it_did_when_it_was_built():
    frozen = np.load(FROZEN)
    found = outputs(frozen["counts"], frozen["genes"])
    assert abs(found["aligned_X"] - found["unaligned_X"]).max() > 0.05  # so the alignment is frozen too
    for name, values in found.items():
        np.testing.assert_allclose(values, frozen[name], atol=5e-3, err_msg=name)
