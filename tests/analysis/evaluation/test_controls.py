"""Useless predictions and failed stains in real data."""

import pandas as pd
import pytest
from support import measured_studies as studies

import tmtl.sc as ts

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.slow]


@pytest.mark.parametrize("name", ["pbmc1k", "pbmc10k", "stuart"])
def test_only_a_real_prediction_earns_a_score(real_data_dir, name):
    cite = studies.read_study(real_data_dir, name)
    predicted = ts.tl.predict(cite)
    assert set(ts.tl.evaluate(predicted, cite["prot"]).loc[["CD3", "CD4", "CD19"], "verdict"]) == {"well predicted"}
    scores, verdicts, shifts = zip(*studies.useless_scores(predicted, cite), strict=True)
    assert max(scores) < 0.1
    assert not studies.PREDICTED & set(verdicts)
    assert max(shifts) == 0
    if name == "pbmc1k":
        antigens = ts.tl.evaluate(predicted, cite["prot"]).index
        rows = pd.DataFrame(studies.isotype_scores(predicted[:, antigens], cite, "IgG1_control_TotalSeqC"))
        assert set(rows["verdict"]) == {"stain shows nothing"}


def test_evaluate_and_train_name_the_donors_whose_stain_failed(real_data_dir):
    cite = studies.read_yokoi(real_data_dir, n_donors=4, n_cells=300)
    antibody = next(name for name in cite["prot"].var_names if name.startswith("CD27"))
    cite = studies.with_failed_stain(cite, antibody, ["54", "56"])
    model = ts.tl.train(cite, sample_key="donor", progress=False)
    by_train = ts.get.protein_scores(model).groupby("protein", observed=True)["failed_stains"].first()
    by_evaluate = ts.tl.evaluate(ts.tl.predict(cite, model), cite["prot"], sample_key="donor")["failed_samples"]
    assert by_evaluate[antibody] == "54, 56"
    assert by_train.to_dict() == by_evaluate.to_dict()
