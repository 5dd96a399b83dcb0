"""One model of several simulated studies, and the weights of stains."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support.toy import GENES, PROTEINS, TYPES, calibrated, in_batches, predict, simulate

from tmtl.arrays import Measurement, pearson, pooled_features, workers
from tmtl.model import FittedReference, compacted, join_studies, read_model, train_model, train_on_studies
from tmtl.model._cell_types import matching_types, named_type
from tmtl.model.joining import _join
from tmtl.model.joining._fitted import over_background
from tmtl.model.parts._verdicts import weights_by_agreement
from tmtl.model.training._batches import BatchEffects
from tmtl.model.training._reference_fit import SampledReference

NOT_B = np.arange(12, len(GENES))  # a panel without the markers of B cells


def part(toy, genes=slice(None), proteins=slice(None), **changes):
    names = {"genes": list(np.array(GENES)[genes]), "proteins": list(np.array(PROTEINS)[proteins])}
    return toy.reference(counts=toy.counts[:, genes], protein_counts=toy.proteins[:, proteins], **names, **changes)


def with_failed_stain(toy, protein):
    counts = toy.proteins.copy()
    counts[:, protein] = np.random.default_rng(0).permutation(counts[:, protein])
    return replace(toy, proteins=counts)


def scores_of(model, toy):
    predicted = predict(model, toy).values[:, model.proteins.get_indexer(PROTEINS)]
    return Measurement.of(toy.proteins).score(predicted)


@pytest.fixture(scope="module")
def joined():
    large = with_failed_stain(simulate([300] * 4), 1)
    coarse, panel, unlabelled = (simulate([70] * 4, seed, platform_sd=0.3 * (seed == 2)) for seed in (2, 3, 4))
    renamed = {"B": "b.cells", "Mono": "Myeloid", "NK": "Killer or T", "T": "Killer or T"}
    references = {
        "large": part(large, proteins=slice(6)),
        "coarse": part(coarse, proteins=slice(1, 8), domains=[renamed[name] for name in coarse.types]),
        "panel": part(panel, genes=NOT_B),
        "unlabelled": part(unlabelled, proteins=slice(7), domains=None),
    }
    with workers(None, progress=False) as pool:
        fitted = {name: FittedReference.of(reference, 0, pool) for name, reference in references.items()}
        return *join_studies(fitted, {}, 0, pool), np.concatenate([t.types for t in (large, coarse, panel, unlabelled)])


def test_it_predicts_the_union_of_the_panels(joined, query):
    model = joined[0]
    assert (sorted(model.proteins), sorted(model.genes)) == (PROTEINS, sorted(GENES))
    alone = train_model(simulate([70] * 4, 3).reference())  # a sound study with every gene and protein
    assert scores_of(model, query).mean() > scores_of(alone, query).mean() - 0.02


def test_labels_are_reconciled_from_the_data(joined):
    model, evidence, truth = joined
    assert tuple(model.domains) == TYPES
    found = {label: sorted(types) for label, types in model.info["cell_types"]["coarse"].items()}
    assert found == {"b.cells": ["B"], "Myeloid": ["Mono"], "Killer or T": ["NK", "T"]}
    assert (model.domains[evidence.cells.domains] == truth).mean() > 0.98


def test_a_stain_that_failed_in_the_largest_study_has_little_weight(joined, query):
    model = joined[0]
    weights = model.stains.weights[:, model.proteins.get_loc("CD1")]
    assert weights[0] < model.stains.WEAK < weights[1:].min()
    predicted = predict(model, query).values[:, model.proteins.get_loc("CD1")]
    assert np.polyfit(query.clr[:, 1], predicted, 1)[0] > 0.6


def test_the_scores_come_from_held_out_studies(joined):
    model, evidence, _ = joined
    held_out, column = evidence.of_groups, model.proteins.get_loc("CD1")
    assert model.info["held_out"] == "studies"
    assert set(evidence.cells.studies[held_out.rows]) == {0, 1, 2, 3}
    by_study = [evidence.cells.studies[held_out.rows] == study for study in range(2)]
    failed, sound = (pearson(held_out.predicted[rows], held_out.observed[rows])[column] for rows in by_study)
    assert abs(failed) < 0.3 < 0.7 < sound
    np.testing.assert_allclose(model.scores.pearson, evidence.measurement_of(held_out).score(held_out.predicted), 1e-5)


def test_it_is_saved_whole_and_rounding_changes_little(joined, query, tmp_path):
    model = joined[0]
    model.save(tmp_path / "exact.tmtl")
    compacted(model).save(tmp_path / "rounded.tmtl")
    exact, rounded = (predict(read_model(tmp_path / f"{name}.tmtl"), query).values for name in ("exact", "rounded"))
    np.testing.assert_allclose(exact, predict(model, query).values, atol=1e-5)
    np.testing.assert_allclose(rounded, exact, atol=0.02)
    assert (tmp_path / "rounded.tmtl").stat().st_size < 0.65 * (tmp_path / "exact.tmtl").stat().st_size


def test_it_serves_as_a_base(joined, query):
    pilot = simulate([30, 30, 30, 30], seed=7)
    renamed = {"B": "Bursa", "Mono": "Mono", "NK": "lymphocyte", "T": "lymphocyte"}
    reference = pilot.reference(domains=[renamed[name] for name in pilot.types])
    model = train_model(reference, base=joined[0])
    assert tuple(model.domains) == TYPES
    assert {k: sorted(v) for k, v in model.info["cell_types"].items()} == {
        "Bursa": ["B"],
        "Mono": ["Mono"],
        "lymphocyte": ["NK", "T"],
    }
    assert scores_of(model, query).mean() > 0.85
    assert "Bursa" in train_model(reference, base=joined[0], cell_types={"Bursa": "Bursa"}).domains


def test_a_type_that_only_one_study_has_stays_its_own_and_overrides_win():
    first, second = simulate([80, 80, 0, 80]), simulate([0, 80, 80, 0], seed=2)
    references = {"a": first.reference(), "b": second.reference(domains=[f"x{name}" for name in second.types])}
    assert sorted(train_on_studies(references).domains) == ["B", "Mono", "T", "xNK"]
    overrides = {"b": {"xMono": "Macrophage", "*": "Other"}}
    assert sorted(train_on_studies(references, cell_types=overrides).domains) == [
        "B",
        "Macrophage",
        "Mono",
        "Other",
        "T",
    ]


def test_studies_of_other_genes_are_refused(cells):
    mouse = cells.reference(genes=[name.title() for name in GENES])
    with pytest.raises(ValueError, match=r"shares 0 of its genes.*one species"):
        train_on_studies({"a": cells.reference(), "b": mouse})


def test_an_unmeasured_gene_is_not_taken_for_a_zero(cells):
    present = np.array([np.ones(len(GENES), bool), np.arange(len(GENES)) % 2 == 0])
    halved = sparse.csr_matrix(cells.counts.toarray() * present[1])
    whole, mixed = (
        pooled_features([cells.counts] * 2, present[[0, 0]]),
        pooled_features([cells.counts, halved], present),
    )
    for name in ("count_shares", "detection", "means"):
        np.testing.assert_allclose(getattr(mixed, name), getattr(whole, name), rtol=0.15)


def test_an_antibody_that_binds_nothing_does_not_mirror_a_small_panel(cells):
    levels = np.array([[3, 3, 3, 3, 3], [3, 8, 8, 3, 3], [3, 3, 3, 8, 3], [3, 3, 3, 3, 4]])
    codes = np.searchsorted(TYPES, cells.types)
    counts = np.random.default_rng(0).poisson(np.exp(levels[codes])).astype(np.float32)
    with workers(None, progress=False) as pool:
        read = SampledReference.read(cells.reference(protein_counts=counts, proteins=PROTEINS[:5]), None, 0, pool).cells
    plain, neutral = ([Y[codes == code, 0].mean() for code in range(4)] for Y in (read.Y, over_background(read)))
    assert np.ptp(plain) > 0.35
    assert np.ptp(neutral) < 0.1 * np.ptp(plain)


def test_a_stain_that_failed_in_two_of_three_batches_is_learned_from_the_third(query):
    good, *failed = (simulate([80] * 4, seed) for seed in (2, 3, 4))
    toy = in_batches(a=good, b=with_failed_stain(failed[0], 1), c=with_failed_stain(failed[1], 1))
    model = train_model(toy.reference())
    weights = model.stains.weights
    assert weights[1:, 1].max() < model.stains.FAILED
    assert min(weights[0, 1], np.delete(weights, 1, axis=1).min()) > model.stains.FAILED
    assert np.polyfit(query.clr[:, 1], predict(model, query).values[:, 1], 1)[0] > 0.75  # a third without the weights


def test_equal_stains_are_fitted_as_they_are():
    toy = in_batches(a=simulate([200] * 4), b=simulate([200] * 4, seed=2))
    with workers(None, progress=False) as pool:
        cells = SampledReference.read(toy.reference(), None, 0, pool).cells
    effects = BatchEffects.fit(cells, 2)
    assert np.abs(effects.for_fitting(cells).Y - effects.remove(cells).Y).mean() < 0.02


def test_a_stain_is_judged_only_where_the_others_vary():
    signal = np.random.default_rng(0).normal(size=(500, 1))
    others, own = signal * [1, 1, 0.01, np.nan], signal * [0.8, 0.1, 0, 1]
    np.testing.assert_allclose(weights_by_agreement(own, others), [1, 0.23, 1, 1], atol=0.02)


def test_names_with_the_same_words_are_one_type_and_numbers_are_not():
    names = ["B_Naive", "CD4+ T", "3", "CD4- T"]
    found = [named_type(label, names) for label in ("naive B cells", "B.Naive", "CD4- T cells", "CD4 T", "3")]
    assert [None if types is None else types[0] for types in found] == [0, 0, 3, None, None]


def test_labels_that_split_one_type_are_kept():
    forward = np.array([[1.0, 0], [1, 0], [0, 1]])
    assert matching_types("x", forward, np.array([[0.5, 0], [0.5, 0], [0, 1]]), 0, ["a", "b"]) is None
    assert matching_types("x", forward, np.array([[0.9, 0], [0.1, 0], [0, 1]]), 0, ["a", "b"]).tolist() == [0]


def test_a_study_counts_by_the_root_of_its_size_and_one_model_follows_their_mean(monkeypatch, query):
    seen = []
    distilled = _join.distilled
    monkeypatch.setattr(_join, "distilled", lambda *given: seen.append(given[0]) or distilled(*given))
    model = train_on_studies({"large": part(simulate([240] * 4)), "small": part(simulate([60] * 4, 2))})
    (consensus,) = seen
    large, small = np.median(consensus.shares, axis=(1, 2))
    assert large / small == pytest.approx(2, abs=0.1)
    counts, alignment = calibrated(model, query, align=False)
    mean = consensus(model.imputer.features.transform(counts), model.domains.get_indexer(query.types))
    assert np.sqrt(((model.predict(counts, alignment).values - mean) ** 2).mean()) < 0.15 * mean.std(axis=0).mean()


def test_a_study_of_one_lineage_has_no_say_in_the_others(query):
    whole = {name: part(simulate([40] * 4, seed)) for seed, name in enumerate("ab", start=2)}
    with_t_cells = train_on_studies(whole | {"T cells": part(simulate([0, 0, 0, 640], 4))})
    predicted = predict(with_t_cells, query).values
    levels, true_levels = (pd.DataFrame(values).groupby(query.types).mean() for values in (predicted, query.clr))
    contrasts = [(each - each.loc["T"]).to_numpy().ravel() for each in (true_levels, levels)]
    assert np.polyfit(*contrasts, 1)[0] > 0.75


def test_studies_without_a_common_protein_have_the_scores_of_held_out_cells():
    first, second = simulate([50] * 4), simulate([50] * 4, 2)
    model = train_on_studies({"a": part(first, proteins=slice(4)), "b": part(second, proteins=slice(4, 8))})
    assert model.info["held_out"] == "cells"
    assert np.isfinite(model.scores.radii(0.8)).all()


def test_a_label_of_few_cells_joins_the_type_of_its_name_in_another_study():
    model = train_on_studies({"a": simulate([50] * 4).reference(), "b": simulate([50, 50, 4, 50], 2).reference()})
    assert model.info["cell_types"]["b"]["NK"] == ["NK"]
    assert model.info["cells_per_domain"]["NK"] == 54
