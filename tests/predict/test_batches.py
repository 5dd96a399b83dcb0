"""Which batches of a query share a correction, what is flagged, and what the user is told."""

import anndata
import numpy as np
import pandas as pd
import pytest
from mudata import MuData
from scipy import sparse

import tmtl.sc as ts

N_GENES, N_SILENT, N_TYPES = 300, 150, 4
_world = np.random.default_rng(1)
RATES = np.tile(_world.lognormal(0, 1, N_GENES + N_SILENT), (N_TYPES + 1, 1))
RATES[:, : 20 * N_TYPES], RATES[:, N_GENES:] = 0.02, 0
for _type in range(N_TYPES):
    RATES[_type, 20 * _type : 20 * (_type + 1)] = 5
RATES[N_TYPES, N_GENES : N_GENES + 10] = 6  # another tissue: no markers, and genes of its own
LEVELS = _world.lognormal(3, 1, (N_TYPES, 8))
PLATFORM = _world.lognormal(0, 1.2, RATES.shape[1])
INDUCED = np.where((np.arange(RATES.shape[1]) >= 100) & (np.arange(RATES.shape[1]) < 125), 5, 1)


def cells(types, seed, factors=1, depth=1000):
    rates = RATES[types] * factors
    counts = np.random.default_rng(seed).poisson(depth * rates / rates.sum(axis=1, keepdims=True))
    obs = pd.DataFrame({"cell_type": [f"t{t}" for t in types]}, index=[f"c{seed}_{i}" for i in range(len(types))])
    var = pd.DataFrame(index=[f"G{j}" for j in range(RATES.shape[1])])
    return anndata.AnnData(sparse.csr_matrix(counts, dtype=np.float32), obs=obs, var=var)


def mixed(n, seed, **options):
    return cells(np.arange(n) % N_TYPES, seed, **options)


def joined(**batches):
    return anndata.concat(batches, label="batch")


@pytest.fixture(scope="module")
def model():
    """The induced genes raise the first protein."""
    is_induced = np.arange(600) % 3 == 0
    rna = mixed(600, 0, factors=np.where(is_induced[:, None], INDUCED, 1))
    levels = LEVELS[np.arange(600) % N_TYPES] * np.where(is_induced[:, None], [4, 1, 1, 1, 1, 1, 1, 1], 1)
    prot = anndata.AnnData(np.random.default_rng(0).poisson(levels).astype(np.float32), obs=rna.obs[[]].copy())
    prot.var_names = [f"ADT{k}" for k in range(8)]
    return ts.tl.train(MuData({"rna": rna, "prot": prot}), progress=False)


def test_samples_of_one_platform_share_a_correction_and_keep_a_treatment(model):
    query = joined(rest=mixed(200, 1), treated=mixed(200, 2, factors=INDUCED))
    predicted, unaligned = (ts.tl.predict(query, model, batch_key="batch", align=align) for align in (True, False))
    np.testing.assert_array_equal(predicted.X, ts.tl.predict(query, model).X)
    kept, whole = (p.X[200:, 0].mean() - p.X[:200, 0].mean() for p in (predicted, unaligned))
    assert kept > 0.9 * whole > 0.3
    summary = predicted.uns["tmtl"]
    assert (summary["batch_key"], list(summary["batches"])) == ("batch", ["rest", "treated"])
    assert (list(summary["correction"]), list(summary["batch_cells"])) == ([0, 0], [200, 200])
    assert summary["fit"] > 0.8


def test_sorted_populations_as_batches_share_a_correction(model):
    query = mixed(400, 1, factors=PLATFORM)
    assert not ts.tl.predict(query, model, batch_key="cell_type").uns["tmtl"]["correction"].any()


@pytest.mark.parametrize("n_samples", [1, 40])
def test_another_platform_gets_its_own_correction_and_a_warning(model, n_samples):
    near, remote = mixed(240, 1), mixed(240, 2, factors=PLATFORM)
    query = joined(near=near, remote=remote)
    query.obs["sample"] = query.obs["batch"].astype(str) + (np.arange(480) // 4 % n_samples).astype(str)
    with pytest.warns(UserWarning, match="aligned in 2 groups.*can erase") as caught:
        together = ts.tl.predict(query, model, batch_key="sample", chunk_size=100)
    assert len(caught) == 1
    for alone in (near, remote):
        np.testing.assert_allclose(together[alone.obs_names].X, ts.tl.predict(alone, model).X, atol=1e-4)
    summary = together.uns["tmtl"]
    is_remote = np.array([name.startswith("remote") for name in summary["batches"]])
    np.testing.assert_array_equal(summary["correction"] == summary["correction"][is_remote][0], is_remote)
    assert summary["batch_distance"][~is_remote].max() < 0.3 < 0.9 < summary["batch_distance"][is_remote].min()


def test_tiny_batches_of_a_remote_platform_are_aligned_with_the_others_and_named(model):
    query = mixed(300, 1, factors=PLATFORM)
    query.obs["sample"] = [f"tiny{i // 3}" if i < 30 else "large" for i in range(300)]
    with pytest.warns(UserWarning, match="'tiny0'.*aligned with the others"):
        predicted = ts.tl.predict(query, model, batch_key="sample")
    np.testing.assert_array_equal(predicted.X, ts.tl.predict(query, model).X)


def test_small_batches_that_were_padded_are_told_from_those_that_were_not(model):
    is_kept = np.arange(RATES.shape[1]) % 3 > 0
    full, padded = mixed(200, 1), mixed(200, 2, factors=is_kept, depth=700)
    query = joined(full=full, padded=padded)
    query.obs["sample"] = (np.arange(400) // 10).astype(str)
    with pytest.warns(UserWarning, match="as if padded"):
        predicted = ts.tl.predict(query, model, batch_key="sample", align=False)
    with pytest.warns(UserWarning, match="estimated from the others"):
        expected = ts.tl.predict(padded[:, is_kept], model, align=False)
    np.testing.assert_allclose(predicted.X[200:], expected.X, atol=0.02)
    np.testing.assert_allclose(predicted.X[:200], ts.tl.predict(full, model, align=False).X, atol=1e-4)
    assert predicted.obs["tmtl_novel"].mean() < 0.05


def test_cells_among_many_droplets_are_found_and_predicted_as_alone(model, monkeypatch):
    monkeypatch.setattr(type(model), "SAMPLE_CELLS", 400)
    real, empty = mixed(200, 1, factors=PLATFORM), mixed(6000, 2, factors=PLATFORM, depth=6)
    empty = empty[np.diff(empty.X.indptr) > 0]
    with pytest.warns(UserWarning, match="empty droplets") as caught:
        among = ts.tl.predict(anndata.concat([real, empty]), model)
    assert len(caught) == 1
    np.testing.assert_allclose(among.X[:200], ts.tl.predict(real, model).X, atol=1e-4)
    assert among.obs["tmtl_novel"][:200].mean() < 0.05
    assert among.obs["tmtl_novel"][200:].all()


def test_a_tumour_is_flagged_with_one_warning_and_spoils_no_other_cell(model):
    immune = mixed(100, 1)
    with pytest.warns(UserWarning, match="fits the reference badly") as caught:
        predicted = ts.tl.predict(anndata.concat([immune, cells([N_TYPES] * 400, 2)]), model)
    assert len(caught) == 1
    assert predicted.uns["tmtl"]["fit"] < 0.3
    assert predicted.obs["tmtl_novel"][:100].mean() < 0.05
    assert predicted.obs["tmtl_novel"][100:].all()
    np.testing.assert_allclose(predicted.X[:100], ts.tl.predict(immune, model).X, atol=1e-4)


def test_silent_genes_flag_cells_that_the_predictor_finds_ordinary(model, tmp_path):
    model.save(tmp_path / "model.tmtl")
    loaded, query = ts.load_model(tmp_path / "model.tmtl"), mixed(200, 1)
    assert set(loaded.silent_genes.names) == {f"G{j}" for j in range(N_GENES, N_GENES + N_SILENT)}
    ordinary, counts = ts.tl.predict(query, loaded), query.X.toarray()
    counts[:20, N_GENES : N_GENES + 40] = 10
    counts[20:40, N_GENES] = 30  # one induced gene is no other tissue
    query.X = counts
    predicted = ts.tl.predict(query, loaded)
    assert predicted.obs["tmtl_novel"][:20].all()
    assert predicted.obs["tmtl_novel"][20:].mean() < 0.05
    np.testing.assert_allclose(predicted.X, ordinary.X, atol=0.02)
    assert len(ts.tl.predict(query[:, :N_GENES], loaded).uns["tmtl"]["missing_genes"]) == 0


def test_a_state_that_keeps_its_markers_is_not_novel_with_the_genes_that_flag_a_cell_without(model):
    query = mixed(400, 1)
    counts = query.X.toarray()
    counts[:204, N_GENES : N_GENES + 10] = 10
    counts[200:204, : 20 * N_TYPES] = 0  # too few for a cluster of their own
    query.X = counts
    predicted = ts.tl.predict(query, model)
    assert predicted.obs["tmtl_novel"][:200].mean() < 0.05
    assert predicted.obs["tmtl_novel"][200:204].all()
    assert predicted.uns["tmtl"]["fit"] > 0.8


def test_novel_cells_are_unknown_and_get_no_call(model):
    with pytest.warns(UserWarning, match="fits the reference badly"):
        predicted = ts.tl.predict(anndata.concat([mixed(100, 1), cells([N_TYPES] * 200, 2)]), model)
    obs, is_novel = predicted.obs, predicted.obs["tmtl_novel"].to_numpy()
    assert list(obs["tmtl_cell_type"]) == list(np.where(is_novel, "Unknown", obs["tmtl_domain"]))
    assert (predicted.layers["positive"][~is_novel] > 0.5).any()
    assert not predicted.layers["positive"][is_novel].any()
    assert not predicted.layers["signal"][is_novel].any()


def test_bulk_samples_are_named(model):
    query = mixed(24, 1)
    query.X = np.random.default_rng(0).poisson(20 * RATES[:N_TYPES].sum(axis=0), query.shape).astype(np.float32)
    with pytest.warns(UserWarning, match="bulk samples, spatial spots"):
        ts.tl.predict(query, model)


def test_silent_genes_in_all_cells_flag_them_only_if_they_lack_their_markers_too(model):
    query = mixed(200, 1)
    query.X = query.X.toarray() + 3 * (np.arange(query.n_vars) >= N_GENES + 130)
    assert ts.tl.predict(query, model).obs["tmtl_novel"].mean() < 0.05
    with pytest.warns(UserWarning, match="fits the reference badly"):
        assert ts.tl.predict(cells([N_TYPES] * 200, 2), model).obs["tmtl_novel"].all()


def test_one_type_of_a_remote_platform_is_a_warning(model):
    with pytest.warns(UserWarning, match="too uniform to align") as caught:
        ts.tl.predict(cells([0] * 200, 1, factors=PLATFORM), model)
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("batch_key", [None, "batch"])
@pytest.mark.parametrize("form", ["one cell", "no counts", "copies", "huge", "an empty batch"])
def test_degenerate_queries_give_finite_values(model, form, batch_key):
    query = joined(a=mixed(60, 1, factors=PLATFORM), b=mixed(60, 2))
    counts = query.X.toarray()
    query.X = {
        "no counts": 0 * counts,
        "copies": np.tile(counts[0], (120, 1)),
        "huge": counts * 1e6,
        "an empty batch": counts * (np.arange(120) < 60)[:, None],
    }.get(form, counts)
    predicted = ts.tl.predict(query[:1] if form == "one cell" else query, model, batch_key=batch_key)
    assert np.isfinite(predicted.X).all()
    assert np.isfinite([predicted.uns["tmtl"]["fit"], predicted.uns["tmtl"]["distance"]]).all()
    assert predicted.obs["tmtl_novel"][np.asarray(query.X.sum(axis=1) == 0)[: predicted.n_obs]].all()
