"""Two gloo processes on the loopback interface."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import ddp_worker
import pytest
import torch
from helpers import assert_identical

ENVIRONMENT = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ddp")
    commands = [[sys.executable, ddp_worker.__file__, str(rank), folder] for rank in range(2)]
    workers = [subprocess.Popen(command, env=ENVIRONMENT) for command in commands]
    assert [worker.wait(120) for worker in workers] == [0, 0]
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def test_ranks_agree_with_each_other_and_with_one_process(ranks, closure):
    assert_identical(ranks[0][closure], ranks[1][closure])
    torch.testing.assert_close(ranks[0][closure], ddp_worker.run(closure))
    assert (ranks[0][closure][0][0] == 0).any()


def test_sharded_parameters_are_refused(ranks):
    assert "use DistributedDataParallel" in ranks[0]["sharded"]


def test_the_example_runs_under_torchrun():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    example = Path(__file__).parents[1] / "examples" / "orthogonal_network.py"
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    command += [example, "--steps=150", "--device=cpu", "--closure"]
    result = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=180)
    assert result.returncode == 0, result.stderr
    assert float(result.stdout.split("test accuracy: ")[1].split("%")[0]) > 90
