"""The memory check under containers and job schedulers, on made-up control groups."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from tmtl import _limits

FREE = 10_000
JOB = "system.slice/slurmstepd.scope/job_7"


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        (None, {}, FREE),
        ("0::/", {"v2/memory.max": "max"}, FREE),
        ("0::/", {"v2/memory.max": 900, "v2/memory.current": 700}, 200),
        ("0::/", {"v2/memory.max": 900, "v2/memory.current": 950}, 0),
        (
            "0::/",
            {"v2/memory.max": 900, "v2/memory.current": 700, "v2/memory.stat": "active_file 50\ninactive_file 400"},
            650,
        ),
        (f"0::/{JOB}/step/task", {f"v2/{JOB}/memory.max": 800, f"v2/{JOB}/step/task/memory.max": "max"}, 800),
        (f"0::/{JOB}/step", {f"v2/{JOB}/memory.max": 800, f"v2/{JOB}/step/memory.max": 300}, 300),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job:7/step\n0::/",
            {
                "v1/memory.limit_in_bytes": 2**63 - 4096,
                "v1/other/memory.limit_in_bytes": 1,
                "v1/slurm/job:7/memory.limit_in_bytes": 800,
                "v1/slurm/job:7/memory.usage_in_bytes": 500,
                "v1/slurm/job:7/memory.stat": "inactive_file 0\ntotal_inactive_file 100",
            },
            400,
        ),
        ("4:memory:/docker/as-the-host-names-it", {"v1/memory.limit_in_bytes": 600}, 600),
    ],
)
def test_the_tightest_limit_counts_less_what_is_in_use(membership, files, expected, tmp_path, monkeypatch):
    for name, content in (files | ({"cgroup": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(_limits, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(_limits, "_V1", replace(_limits._V1, root=tmp_path / "v1"))
    monkeypatch.setattr(_limits, "_V2", replace(_limits._V2, root=tmp_path / "v2"))
    monkeypatch.setattr(_limits.psutil, "virtual_memory", lambda: SimpleNamespace(available=FREE))
    assert _limits.available_memory() == expected
