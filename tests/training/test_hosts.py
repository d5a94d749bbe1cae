"""Two processes on loopback, with two devices each, beside one process with four."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import jiqa
from jiqa.cli import main
from jiqa.support.devices import device_mesh
from jiqa.support.hosts import local_gpus
from tests.samples import assert_close

pytestmark = pytest.mark.cpu_only

BRIEF = [
    *("--config", "rankiqa", "--config.network.crop=48", "--config.policy.crops=4", "--config.split.validation=0.2"),
    *("--config.stages=finetune", "--config.finetune.method.batch=10", "--config.finetune.log_every=10"),
    # So that rounding does not grow.
    *("--config.finetune.optimizer.name=sgd", "--config.finetune.optimizer.rate=1e-5"),
]


def start_hosts(folder, *options, second=(), program=("-m", "jiqa.train", *BRIEF)):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    shared = {"JAX_COORDINATOR_ADDRESS": address, "JAX_COORDINATOR_BIND_ADDRESS": address, "JAX_NUM_PROCESSES": "2"}
    return [
        subprocess.Popen(
            [sys.executable, *program, *options, *own, "--workdir", folder / f"host{index}"],
            env={**os.environ, **shared, "JAX_PROCESS_ID": str(index), "JAX_NUM_CPU_DEVICES": "2"},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for index, own in enumerate([(), second])
    ]


def outcomes(hosts):
    try:
        return [(*host.communicate(timeout=200), host.returncode) for host in hosts]
    finally:
        for host in hosts:
            host.kill()


def result(workdir):
    predictions = np.loadtxt(workdir / "predictions.csv", delimiter=",", skiprows=1, usecols=4)
    last = json.loads((workdir / "results.json").read_text())["stages"]["finetune"]
    return jiqa.load(workdir).backend.model.variables, predictions, last["validation_loss"]


def test_two_hosts_stop_together_resume_on_other_devices_and_give_one_hosts_result(ratings, tmp_path, monkeypatch):
    options = [f"--config.data={ratings}", "--config.finetune.steps=40", "--config.feed=host"]
    assert main(["train", *BRIEF, *options, "--workdir", str(tmp_path / "alone")]) == 0

    hosts, log = start_hosts(tmp_path, *options), tmp_path / "host0/metrics.jsonl"
    while not (log.exists() and log.stat().st_size) and hosts[0].poll() is None:
        time.sleep(0.01)
    hosts[1].send_signal(signal.SIGTERM)
    for _, err, status in outcomes(hosts):
        assert (status, "stopped, and saved" in err) == (143, True), err

    on_three = shutil.copytree(tmp_path / "host0", tmp_path / "three")
    (first_out, err, status), (second_out, _, second_status) = outcomes(start_hosts(tmp_path, *options))
    assert (status, second_status, "resuming after" in err) == (0, 0, True), err
    assert ("Results" in first_out, "Results" in second_out, (tmp_path / "host1").exists()) == (True, False, False)
    assert_close(result(tmp_path / "host0"), result(tmp_path / "alone"))

    monkeypatch.setattr("jiqa.experiment.run.device_mesh", lambda: device_mesh(3))
    assert main(["train", *BRIEF, *options, "--workdir", str(on_three)]) == 0
    assert_close(result(on_three), result(tmp_path / "alone"))


@pytest.mark.slow
def test_repeats_on_two_hosts_give_one_hosts_results_from_one_file_of_images(ratings, tmp_path, monkeypatch):
    options = [f"--config.data={ratings}", "--config.finetune.steps=10", "--config.repeats=2"]
    # In a process of its own, since the slow tests run on one device.
    alone = [sys.executable, "-m", "jiqa.train", *BRIEF, *options, "--workdir", tmp_path / "alone"]
    subprocess.run(alone, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, check=True)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    for _, err, status in outcomes(start_hosts(tmp_path, *options, "--config.feed=host")):
        assert status == 0, err
    assert_close(result(tmp_path / "host0"), result(tmp_path / "alone"))
    assert len(list(tmp_path.rglob("*.pixels"))) == 1


@pytest.mark.parametrize(
    ("second", "message"),
    [("--config.seed=1", "The hosts differ"), ("--config.data=absent.csv", "Process 1 has stopped")],
)
def test_one_hosts_mistake_stops_both(second, message, ratings, tmp_path):
    (_, err, status), (*_, other) = outcomes(start_hosts(tmp_path, f"--config.data={ratings}", second=[second]))
    assert (status, other, message in err) == (2, 2, True), err


APART = """
import time, jax, numpy as np
from jiqa.support.devices import device_mesh
from jiqa.support import hosts
from jiqa.training import placement
initialize = jax.distributed.initialize
jax.distributed.initialize = lambda *given, **named: initialize(*given, **named, shutdown_timeout_seconds=2)
hosts.join(detect=False)
where = placement.Placement(device_mesh(), runs=4)
snapshot = where.snapshot(where.put([{"a": np.full(3, run)} for run in range(4)]), run=3)
print("snapshot", snapshot and placement.to_host(snapshot)["a"].tolist())
with hosts.parting():
    if hosts.is_writer():
        time.sleep(4)
        print("alone", hosts.shared_out(3, lambda numbers: np.asarray(jax.numpy.array(list(numbers)) + 1)).tolist())
"""


def test_a_snapshot_goes_to_the_writer_alone_which_can_outlast_the_other_hosts(tmp_path):
    (first, err, status), (second, _, other) = outcomes(start_hosts(tmp_path, program=("-c", APART)))
    assert (status, other) == (0, 0), err
    assert ("snapshot [3, 3, 3]" in first, "alone [1, 2, 3]" in first, "snapshot None" in second) == (True,) * 3


def slurm(tasks, node, task, **others):
    return {"SLURM_STEP_TASKS_PER_NODE": tasks, "SLURM_NODEID": str(node), "SLURM_LOCALID": str(task), **others}


EIGHT = {"CUDA_VISIBLE_DEVICES": "0,1,2,3,4,5,6,7"}


@pytest.mark.parametrize(
    ("environment", "gpus"),
    [
        (slurm("1(x2)", 1, 0, **EIGHT), []),  # all of them
        (slurm("8(x2)", 1, 5, **EIGHT), [5]),
        (slurm("8(x2),2", 2, 1, **EIGHT), [4, 5, 6, 7]),
        (slurm("8", 0, 5, CUDA_VISIBLE_DEVICES="5"), []),
        (slurm("2", 0, 1, CUDA_VISIBLE_DEVICES="2,3", SLURM_GPUS_PER_TASK="2"), []),
        (slurm("8", 0, 5), None),
        (slurm("1", 0, 0, JAX_LOCAL_DEVICE_IDS="3"), None),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "1", "OMPI_COMM_WORLD_LOCAL_RANK": "0"}, []),
        ({}, None),
    ],
)
def test_a_nodes_tasks_share_out_its_gpus(environment, gpus):
    assert local_gpus(environment) == gpus


def test_half_of_the_variables_get_a_message(monkeypatch, jiqa_cli):
    monkeypatch.setenv("JAX_NUM_PROCESSES", "2")
    status, _, err = jiqa_cli("train", *BRIEF)
    assert (status, "JAX_COORDINATOR_ADDRESS" in err) == (2, True)
