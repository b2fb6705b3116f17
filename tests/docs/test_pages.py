"""The manual's links, and the programs in it that stand by themselves."""

import re
from pathlib import Path

import pytest
import torch
from helpers import orthogonality_error

ROOT = Path(__file__).parents[2]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_every_link_leads_to_a_file_and_a_heading(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in slugs, file


def run_snippets(page):
    names = {}
    for snippet in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        exec(snippet, names)
    return names


def test_the_snippets_on_composite_terms_run():
    x = run_snippets("docs/composite.md")["x"]
    assert (x - (torch.arange(100) >= 50).float()).abs().mean() < 0.05


def test_each_snippet_of_the_readme_runs_by_itself():
    text = (ROOT / "README.md").read_text()
    snippets = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    pca, pruned, estimator = results = [{} for _ in snippets]
    for snippet, names in zip(snippets, results, strict=True):
        exec(snippet, names)
    for weights in (pruned["layer"].weight, pca["W"], torch.tensor(estimator["loadings"])):
        assert (weights == 0).float().mean() > 0.3
        assert orthogonality_error(weights) < 2e-6


def test_the_sweep_of_the_strength_goes_from_few_zeros_to_many(capsys):
    run_snippets("docs/from_geoopt.md")
    rows = re.findall(r"(\d+)% zeros, ([\d.]+)%", capsys.readouterr().out)
    (few, kept), *_, (many, left) = (map(float, row) for row in rows)
    assert few < many - 30
    assert left < 99 < kept
