import json

import pytest
from support.make_saved_result import DATA, as_json, values_of
from support.study import read

import tmtl.sc as ts
from tmtl.data.results import FORMAT_VERSION, load


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_file_of_each_format_version_gives_the_values_it_gave_when_saved(version):
    mdata = read(DATA / f"format_{version}.h5mu")
    expected = json.loads((DATA / f"format_{version}.json").read_text())
    assert ts.get.run_info(mdata) == expected.pop("run_info")
    tables = values_of(mdata)
    for name, rows in expected.items():
        assert as_json(tables[name]) == [pytest.approx(row, abs=1e-5) for row in rows], name


def test_format_1_lacks_what_it_did_not_record_and_is_not_changed_by_reading():
    mdata = read(DATA / "format_1.h5mu")
    arrays = set(mdata.uns["tmtl"]["arrays"])
    stored = load(mdata, "tmtl")
    assert "relative_mse_without_sources" not in stored.study.scores
    assert {measure: list(methods) for measure, methods in stored.study.source_measures.items()} == {
        "weight": ["adaptive"],
        "contrast_norm": ["fused"],
    }
    assert (mdata.uns["tmtl"]["format_version"], set(mdata.uns["tmtl"]["arrays"])) == (1, arrays)

    rare = stored.study.targets[0]
    n_tested = (ts.get.splits(mdata)[(mdata.obs["cell_type"] == rare).to_numpy()] == "test").any(axis=1).sum()
    assert f"{rare!r} has {n_tested}." in stored.predictor("adaptive").interval_warning(0.9, [rare])
