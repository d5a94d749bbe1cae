"""The limits of a container and of a Slurm job, in a made-up tree of control groups."""

import os

import pytest

from jiqa.cli import process
from jiqa.support import machine
from tests.samples import write_files

JOB = "system.slice/slurmstepd.scope/job_7"
MIB = 2**20


@pytest.fixture
def limit(tmp_path, monkeypatch):
    """Puts the process on a host of 64 cores, in these groups."""

    def forget():
        machine._quotas.cache_clear()
        machine._memory_limits.cache_clear()

    def set_up(groups, files, **environment):
        write_files(tmp_path, {"own": groups, **files})
        monkeypatch.setattr(machine, "_OWN_GROUPS", tmp_path / "own")
        monkeypatch.setattr(machine, "_GROUPS", tmp_path)
        monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
        monkeypatch.setattr(os, "environ", environment)
        forget()

    yield set_up
    forget()


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/pod/app", {"pod/cpu.max": "50000 100000", "pod/app/cpu.max": "max 100000"}, 1),
        ("3:cpu,cpuacct:/docker/1", {"cpu/cpu.cfs_quota_us": "400000", "cpu/cpu.cfs_period_us": "100000"}, 4),
        ("3:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_quota_limits_the_cores_and_xlas_threads(groups, files, cores, limit):
    limit(groups, files)
    process.follow_cpu_quota()
    assert (machine.core_count(), os.environ.get("PJRT_NPROC")) == (cores, str(cores) if cores < 64 else None)


@pytest.mark.parametrize(
    ("groups", "files", "environment"),
    [
        ("0::/", {"memory.max": str(300 * MIB)}, {}),
        (f"0::/{JOB}/step_0", {f"{JOB}/memory.max": str(300 * MIB), f"{JOB}/step_0/memory.max": "max"}, {}),
        ("5:memory:/slurm/job_7/step_0\n0::/", {"memory/slurm/job_7/memory.limit_in_bytes": str(300 * MIB)}, {}),
        ("0::/", {}, {"SLURM_MEM_PER_NODE": "300"}),
        ("0::/", {}, {"SLURM_MEM_PER_NODE": "0", "SLURM_MEM_PER_CPU": "100", "SLURM_CPUS_ON_NODE": "3"}),
    ],
)
def test_the_lowest_limit_of_memory_holds(groups, files, environment, limit):
    limit(groups, files, **environment)
    assert machine.memory_bytes() == 300 * MIB
