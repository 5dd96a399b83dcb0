"""What ``tmtl evaluate`` says of samples, and the embedding in its report."""

import numpy as np
from support.commands import Page, tmtl
from support.measured_studies import counts_of, with_counts
from support.stained_blood import blood, blood_model


def test_a_failed_stain_is_printed_and_the_cells_are_drawn_on_their_embedding(tmp_path, capsys):
    cite, rng = blood(300, seed=1), np.random.default_rng(0)
    cite.obs["donor"] = np.repeat(["a", "b"], 150)
    cite["rna"].obsm["X_umap"] = rng.normal(size=(300, 2))
    counts = counts_of(cite)
    counts.loc[cite.obs["donor"] == "b", "CD4"] = rng.poisson(1, 150)
    with_counts(cite, counts).write(tmp_path / "cite.h5mu")
    blood_model().save(tmp_path / "model.tmtl")
    arguments = [tmp_path / "cite.h5mu", "--model", tmp_path / "model.tmtl", "--report", tmp_path / "report.html"]

    assert tmtl("evaluate", *arguments, "--sample-key", "donor") == 0
    assert "The stain of CD4 failed, or no cell carries it, in b." in capsys.readouterr().out
    assert "X_umap" in Page(tmp_path).text
