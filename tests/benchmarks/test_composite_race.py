"""The benchmark's composite problems, against independent optima."""

import pytest
from composite import race


def gap(name, steps, seed=1):
    """The benchmark's figures are for seed 0, so these are other instances."""
    return race.run(name, "Composed", steps, seed).objective / race.optimum(name, seed) - 1


@pytest.mark.parametrize(
    ("name", "steps"),
    [("svm", 800), ("least_deviations_in_mixed_units", 200), ("total_variation", 200)],
)
def test_a_convex_problem_ends_near_its_optimum(name, steps):
    assert abs(gap(name, steps)) < 3e-3


@pytest.mark.parametrize("name", ["dictionary", "phase_retrieval"])
def test_a_sharp_solution_is_found_to_high_accuracy(name):
    assert gap(name, 250) < 1e-4


def test_the_benchmark_prints_both_tables(tmp_path, monkeypatch, capsys):
    run = race.run
    monkeypatch.setattr(race, "run", lambda name, how, steps, *rest: run(name, how, 3, *rest))
    monkeypatch.setattr(race, "best_on_grid", lambda score, start: start)
    race.main(f"--problems least_deviations --seed 1 --output {tmp_path}".split())
    text = capsys.readouterr().out
    assert "| least deviations | optimum |" in text
    assert "| least deviations | over 1000 | over 1000 |" in text


def test_a_solution_that_is_exact_up_to_rounding_is_not_lost_again():
    assert gap("robust_completion", 1000, seed=0) < 1e-6
