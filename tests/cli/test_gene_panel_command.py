import pandas as pd
import pytest
from support.commands import error_line, tmtl
from support.planted_genes import planted

import tmtl.sc as ts


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("planted")
    for name, modality in planted().mod.items():
        modality.write_h5ad(folder / f"{name}.h5ad")
    return folder / "rna.h5ad", folder / "prot.h5ad"


def test_the_file_holds_the_table_and_train_reads_it(files, tmp_path):
    (tmp_path / "base.txt").write_text("NOISE0\nNOISE1\n")
    (tmp_path / "no.txt").write_text("DRIVER1\n")
    out = tmp_path / "genes.csv"
    lists = ["--keep", tmp_path / "base.txt", "--exclude", tmp_path / "no.txt"]
    flags = ["--n-genes", 7, "--targets", "Rare", "--proteins", "CD38,CD25", "--sample-key", "donor", *lists]
    assert tmtl("gene-panel", *files, *flags, "--out", out, "--figure", tmp_path / "panel.png") == 0

    options = {"keep": ["NOISE0", "NOISE1"], "exclude": ["DRIVER1"], "proteins": ["CD38", "CD25"]}
    expected = ts.tl.gene_panel(planted(), 7, targets=["Rare"], sample_key="donor", **options)
    table = pd.read_csv(out, index_col="gene", keep_default_na=False)
    pd.testing.assert_frame_equal(table, expected, atol=1e-4, check_dtype=False, check_index_type=False)
    assert (tmp_path / "panel.png").read_bytes().startswith(b"\x89PNG")

    assert tmtl("train", *files, "--genes", out, "--out", tmp_path / "panel.tmtl") == 0
    assert set(ts.load_model(tmp_path / "panel.tmtl").genes) == set(table.index)


def test_a_refusal_writes_nothing_and_spares_the_base_panel(files, tmp_path, capsys):
    assert tmtl("gene-panel", *files, "--targets", "NK", "--out", tmp_path / "genes.csv") == 1
    assert "no cell has the type 'NK'" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())

    (base := tmp_path / "base.csv").write_text("RARE\n")
    assert tmtl("gene-panel", *files, "--keep", base, "--out", base, "--overwrite") == 1
    assert "would overwrite the input" in error_line(capsys)
    assert base.read_text() == "RARE\n"
