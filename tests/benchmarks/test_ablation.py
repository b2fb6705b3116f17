"""The ablation's list of rules, against the code and the tests that it names."""

import inspect
import pkgutil

import pytest
from nets import ablation


@pytest.mark.parametrize("name", ablation.RULES)
def test_the_ablation_changes_a_constant_or_an_argument_that_exists(name):
    for place, value in ablation.RULES[name].off.items():
        target, _, argument = place.partition(":")
        found = pkgutil.resolve_name(f"riemann_storm.schedules.{target}")
        assert argument in inspect.signature(found).parameters if argument else found != value


def test_each_witness_that_is_a_test_names_one_file():
    files = {rule.witness.split()[0] for rule in ablation.RULES.values() if ".py" in rule.witness}
    assert {len(list(ablation.TESTS.rglob(f"test_{file}"))) for file in files} == {1}
