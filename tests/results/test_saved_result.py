import json

import pytest
from results.helpers import read
from results.make_saved_result import DATA, as_json, values_of

import tmtl.sc as ts


@pytest.mark.parametrize("version", [1])
def test_a_file_of_each_format_version_gives_the_values_it_gave_when_saved(version):
    mdata = read(DATA / f"format_{version}.h5mu")
    expected = json.loads((DATA / f"format_{version}.json").read_text())
    assert ts.get.run_info(mdata) == expected.pop("run_info")
    tables = values_of(mdata)
    for name, rows in expected.items():
        assert as_json(tables[name]) == [pytest.approx(row, abs=1e-5) for row in rows], name
