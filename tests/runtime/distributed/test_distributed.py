"""Two gloo processes on the loopback interface."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import ddp_worker
import pytest
import torch
from helpers import assert_identical, orthogonality_error

pytestmark = pytest.mark.quality
ENVIRONMENT = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder, worker = tmp_path_factory.mktemp("ddp"), ddp_worker.__file__
    paths = {"PYTHONPATH": os.pathsep.join(sys.path)}
    commands = [[sys.executable, "-Xfaulthandler", worker, str(rank), folder] for rank in (0, 1)]
    workers = [subprocess.Popen(command, env=ENVIRONMENT | paths) for command in commands]
    assert [worker.wait(400) for worker in workers] == [0, 0]
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def test_ranks_agree_with_each_other_and_with_one_process(ranks, closure):
    assert_identical(ranks[0][closure], ranks[1][closure])
    torch.testing.assert_close(ranks[0][closure], ddp_worker.run(closure))
    assert (ranks[0][closure][0][0] == 0).any()


@pytest.mark.filterwarnings("ignore:sparsify")  # The runs are too short for all zeros to fit.
@pytest.mark.parametrize("case", ddp_worker.SHARDED_CASES)
def test_fsdp2_matches_one_process_and_resumes(ranks, case):
    sharded = [rank["sharded"][case] for rank in ranks]
    assert_identical(sharded[0]["weights"], sharded[1]["weights"])
    assert_identical(sharded[0]["resumed"], sharded[0]["weights"])
    alone = ddp_worker.run_sharded(case)
    torch.testing.assert_close(sharded[0]["weights"], alone["weights"])
    assert sharded[0]["penalty"] == pytest.approx(alone["penalty"])
    torch.testing.assert_close(sharded[0]["outputs"], alone["outputs"])
    assert not torch.equal(*alone["outputs"][:2])
    first = sharded[0]["weights"][0]
    assert torch.equal(first == 0, alone["weights"][0] == 0)
    assert (first == 0).any()
    assert orthogonality_error(first) < 1e-12
    assert [rank["rows of state"] for rank in sharded] == [{4}, {3}]  # 7 rows, split unevenly


@pytest.mark.parametrize("case", ["L1", "zeros held"])
def test_two_ranks_share_the_products_and_more_layers_add_no_collective(ranks, case):
    few, many = ranks[0]["work"][case]
    assert 0.4 < few["products"] <= 0.6 and 0.4 < many["products"] <= 0.6
    assert 0 < many["collectives"] == few["collectives"]
    assert max(few["difference"], many["difference"]) < 1e-12


@pytest.mark.parametrize("route", ddp_worker.ROUTES)
def test_swapped_parameters_train_and_resume_by_every_route(ranks, route):
    for rank in ranks:
        assert rank["swapped"]["old weights are freed"]
        assert_identical(rank["swapped"][route], rank["swapped"]["uninterrupted"])
    assert orthogonality_error(ranks[0]["swapped"][route][0]) < 1e-12


def test_lightning_shards_trains_and_resumes(ranks):
    uninterrupted, resumed = ranks[0]["lightning"]
    assert_identical(resumed, uninterrupted)
    assert orthogonality_error(resumed[0]) < 2e-6
    assert (resumed[0] == 0).float().mean() == 0.4


def test_the_trainer_fine_tunes_alike_on_all_ranks_and_resumes(ranks):
    assert_identical([*ranks[0]["trainer"], *ranks[1]["trainer"]], [ranks[0]["trainer"][0]] * 4)


def test_ddp_keeps_a_share_of_zeros(ranks):
    assert_identical(ranks[0]["pruned"], ranks[1]["pruned"])
    assert (ranks[0]["pruned"] == 0).double().mean() == 0.5


def test_zero_redundancy_gives_every_rank_the_finished_model(ranks):
    before, inside, after, final = ranks[0]["ZeRO"][0]
    assert_identical(ranks[1]["ZeRO"][0], [before, final, before, final])
    assert_identical([inside, after], [final, before])
    assert (final == 0).any()


def test_what_cannot_be_right_is_refused(ranks):
    assert "ZeroRedundancyOptimizer" in ranks[0]["joint under ZeRO"]
    assert "variance_reduction=False" in ranks[0]["ZeRO"][1]


def test_the_example_runs_under_torchrun():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    example = Path(__file__).parents[3] / "examples" / "orthogonal_network.py"
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    command += [example, "--steps=150", "--device=cpu", "--closure"]
    result = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=180)
    assert result.returncode == 0, result.stderr
    assert float(result.stdout.split("test accuracy: ")[1].split("%")[0]) > 90
