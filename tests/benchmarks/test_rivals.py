"""The benchmarks' rivals on known answers, and a tiny run of each benchmark."""

import itertools

import pytest
import torch
from helpers import stiefel
from pca import against_sgd, convergence, paper, problems, rivals
from pca.reference_problems import PITPROPS, pitprops_correlation
from pca.rivals.lagrangian import sample_gradient_norms
from pca.rivals.subproblem import Subproblem
from pca.traces import Trace
from step import cost as step_cost

import geoopt


class ExactProblem(problems.Problem):
    def batch(self, size=None):
        return self.data


@pytest.mark.parametrize(("case", "by_rows"), [(0, False), (2, True)], ids=["l1", "rows"])
@pytest.mark.parametrize(
    ("rival", "steps", "tolerance"),
    [
        (lambda problem, x: rivals.rssg(problem, x, 0.1), 3000, 2e-3),
        (rivals.rssm, 3000, 2e-3),
        (rivals.stomanial, 3000, 2e-3),
        (rivals.r_proxsgd, 700, 1e-6),
        (lambda problem, x: rivals.r_proxspb(problem, x, 1e-6), 700, 1e-6),
    ],
    ids=["RSSG", "RSSM", "StoManIAL", "R-ProxSGD", "R-ProxSPB"],
)
def test_each_rival_solves_pitprops(rival, steps, tolerance, case, by_rows):
    rank, penalty, objective, _ = PITPROPS[case]
    values, vectors = torch.linalg.eigh(pitprops_correlation())
    data = vectors * (13 * values).sqrt() @ vectors.T
    # Twice the data's variance makes half the loss equal to the reference's whole loss.
    problem = ExactProblem(2**0.5 * data, rank, penalty.strength, by_rows)
    start = vectors[:, -rank:]
    assert problem.objective(start) > 1.005 * objective
    *_, x = itertools.islice(rival(problem, start), steps)
    assert problem.objective(x) == pytest.approx(objective, rel=tolerance)


@pytest.mark.parametrize(
    ("by_rows", "expected"),
    [
        (False, [0, 0.50925926, 0.90555556, 0.58518519, 0.59444444, -0.69814815, 0, 0]),
        (True, [0.04954259, 0.42431402, 0.84991300, 0.67623038, 0.62531570, -0.73757079, 0, 0]),
    ],
)
def test_the_subproblem_matches_an_independent_solution(by_rows, expected):
    x = torch.tensor([[1, 2], [2, 1], [2, -2], [0, 0]], dtype=torch.float64) / 3
    v = torch.tensor([[1, 0], [0, -1], [0.5, 0.5], [0.2, -0.1]], dtype=torch.float64)
    move = Subproblem(0.8, by_rows, 0.5, 1e-10).solve(x, v)
    assert (x + move).flatten().tolist() == pytest.approx(expected, abs=1e-8)
    free = Subproblem(0.0, by_rows, 0.5, 1e-10).solve(x, v)
    torch.testing.assert_close(free, -0.5 * geoopt.EuclideanStiefel().proju(x, v))


@pytest.mark.parametrize("by_rows", [False, True])
def test_the_newton_operator_matches_autograd(by_rows):
    x, v, d = stiefel(9, 3).data, torch.randn(9, 3).double(), torch.randn(3, 3).double()
    subproblem = Subproblem(1.2, by_rows, 1.0)
    _, change = torch.autograd.functional.jvp(subproblem.prox, v, x @ d)
    torch.testing.assert_close(subproblem.curvature(x, v)(d), x.T @ change)


def test_sample_gradient_norms():
    x, batch, project = (
        stiefel(9, 3).data,
        torch.randn(5, 9).double(),
        geoopt.EuclideanStiefel().proju,
    )
    force = project(x, torch.randn_like(x))
    expected = torch.stack([(project(x, -a.outer(a) @ x) + force).norm() for a in batch])
    torch.testing.assert_close(sample_gradient_norms(x, force, batch), expected)


def test_the_stream_has_the_covariance_that_scores_it():
    problem = problems.build(problems.Case("stream", 6, 2, 0.1), None, torch.float64)
    torch.testing.assert_close(problem.large_batch().T.cov(), problem.covariance, rtol=0, atol=0.03)


def test_time_to_an_objective():
    trace = Trace([1, 2, 3], [1, 2, 3], [110, 100.4, 100], 0, 0, 0, 0, False)
    assert [trace.time_to(level) for level in (120, 100, 99)] == [1, 2, float("inf")]


@pytest.mark.filterwarnings("ignore:sparsify")
def test_tiny_benchmarks_run_and_resume(tmp_path, monkeypatch, capsys):
    tiny = [problems.Case("synthetic", 12, 2, 0.3), problems.Case("COIL20", 1024, 2, 0.3)]
    figures = next(iter(paper.published_figures().values()))
    monkeypatch.setattr(problems, "SIX_CASES", tiny)
    monkeypatch.setattr(problems, "EXAMPLE", problems.Case("photos", 16, 2, 0.2))
    monkeypatch.setattr(paper, "published_figures", lambda: {tiny[0]: figures})
    monkeypatch.setattr(paper, "USUAL_ROWS", tiny)
    monkeypatch.setattr(paper, "STREAMS", [problems.Case("stream", 12, 2, 0.3, by_rows=True)])
    outputs = []
    for _ in range(2):
        paper.main(["--cap", "0.03", "--starts", "1", "--output", str(tmp_path)])
        against_sgd.main(["--seconds", "0.02", "--starts", "1", "--output", str(tmp_path)])
        outputs.append(capsys.readouterr())
    assert outputs[0] == outputs[1]  # timings repeat only if they were read back
    on_a_cpu = against_sgd.RIVALS.keys() - {against_sgd.GRAPHED}
    assert all(name in outputs[0].out for name in ("291.7", *paper.METHODS, *on_a_cpu))
    assert "COIL20.mat" in outputs[0].err
    assert len(list(tmp_path.glob("*.png"))) == 3

    assert min(step_cost.on_pca(2, (30, 4), "POGO", 0.05, torch.device("cpu"))) > 0
    assert 0 < convergence.drift(20) < 1e-5
