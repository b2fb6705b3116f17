"""Test and measure the package on a GPU, within eight minutes, and write one Markdown report.

It runs the tests in tests/device, the sparse PCA example, the race with torch SGD, and a step's
time and memory. The package need not be installed, and nothing is downloaded.
"""

import argparse
import os
import shlex
import subprocess
import sys
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
#: The packages beside torch, by the names under which they are imported.
PACKAGES = {name: name for name in ("geoopt", "torchvision", "matplotlib", "tqdm", "pytest")}
PACKAGES |= {"hypothesis": "hypothesis", "sklearn": "scikit-learn"}
_LAST_LINES = 40


class Part(NamedTuple):
    title: str
    #: Its share of the time. It may also use what the earlier parts have left.
    seconds: float
    #: Python's arguments, and those that it gets besides for a tiny run.
    arguments: str
    tiny: str
    prints_markdown: bool = False


_EXAMPLE = "examples/sparse_pca.py --output {output}/"
_TINY_EXAMPLE = "--steps 5 --patch-side 4 --components 2"
PARTS = [
    Part("Tests", 110, "-m pytest -q -rfEs --tb=short tests/device", "-k test_the_device"),
    Part("The example", 20, _EXAMPLE + "sparse_pca.png --device {device}", _TINY_EXAMPLE),
    Part("The large example", 30, _EXAMPLE + "large.png --large --device {device}", _TINY_EXAMPLE),
    Part(
        "The race with torch SGD",
        110,
        "benchmarks/run.py against_sgd --large --device {device} --output {output}",
        "--tiny",
        prints_markdown=True,
    ),
    Part(
        "A step's time and memory",
        80,
        "benchmarks/run.py models --device {device} --output {output}",
        "--tiny",
        prints_markdown=True,
    ),
]
#: This runs only on CUDA, for which ``torch.compile`` can generate code.
COMPILED = PARTS[-1]._replace(
    title="The same with fused=True", seconds=110, arguments=f"{PARTS[-1].arguments} --fused"
)
#: The benchmarks would resume from these, and a report must be of today's code.
_RAW_ROWS = "against_sgd.jsonl", "models.jsonl"


def run(part: Part, arguments: list[str], seconds: float) -> tuple[str, str]:
    """Run a part in a process of its own. Return how it ended, and its section of the report."""
    paths = filter(None, [str(ROOT / "src"), os.environ.get("PYTHONPATH")])
    settings = {"PYTHONPATH": os.pathsep.join(paths), "PYTHONUNBUFFERED": "1", "TQDM_DISABLE": "1"}
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        command = [sys.executable, *arguments]
        options = {"cwd": ROOT, "env": os.environ | settings, "stdout": output, "stderr": errors}
        try:
            code = subprocess.run(command, timeout=seconds, **options).returncode
            outcome = f"failed with status {code}" if code else "passed"
        except subprocess.TimeoutExpired:
            outcome = "ran out of time"
        output.seek(0), errors.seek(0)
        printed, complaints = output.read().strip(), errors.read().strip()
    paragraphs = [f"## {part.title}", f"`python {shlex.join(arguments)}`"]
    paragraphs.append(printed if part.prints_markdown else _fenced(printed))
    paragraphs.append(_fenced("\n".join(complaints.splitlines()[-_LAST_LINES:])))
    return outcome, "\n\n".join(filter(None, paragraphs))


def _fenced(text: str) -> str:
    return text and f"```text\n{text}\n```"


def write_report(title: str, parts: list[Part], device: str, output: Path, tiny: bool) -> bool:
    """Run all the parts, whatever becomes of the others, and return whether all passed."""
    output.mkdir(parents=True, exist_ok=True)
    for name in _RAW_ROWS:
        (output / name).unlink(missing_ok=True)
    folder = output.relative_to(ROOT) if output.is_relative_to(ROOT) else output
    summary, sections, outcomes = ["| part | outcome | seconds |", "|---|---|---|"], [], set()
    deadline = time.monotonic()
    for part in parts:
        words = shlex.split(f"{part.arguments} {part.tiny if tiny else ''}")
        arguments = [word.format(device=device, output=folder) for word in words]
        print(f"{part.title}: ", end="", flush=True)
        began, deadline = time.monotonic(), deadline + part.seconds
        outcome, section = run(part, arguments, deadline - began)
        print(outcome, flush=True)
        outcomes.add(outcome)
        summary.append(f"| {part.title} | {outcome} | {time.monotonic() - began:.0f} |")
        sections.append(section)
        text = "\n\n".join([f"# {title}", "\n".join(summary), *sections])
        (output / "report.md").write_text(text + "\n", encoding="utf-8")
    print(f"The report is in {output / 'report.md'}.")
    return outcomes == {"passed"}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="results/gpu", help="the report's folder")
    parser.add_argument("--tiny", action="store_true", help="only show that every part starts")
    options = parser.parse_args(argv)
    advice = "To use another Python, run make gpu PYTHON=.venv/bin/python or the like."
    if find_spec("torch") is None:
        sys.exit(f"No GPU was found, because {sys.executable} has no torch. {advice}")

    import torch

    device = torch.accelerator.current_accelerator(check_available=True)
    if device is None or device.type == "mps":  # The tests compare in float64, which MPS lacks.
        sys.exit(f"No GPU was found: torch {torch.__version__} sees no CUDA device.")
    if missing := [package for name, package in PACKAGES.items() if find_spec(name) is None]:
        sys.exit(f"Install what is missing first: pip install {' '.join(missing)}. {advice}")
    title = f"{torch.get_device_module(device).get_device_name()}, torch {torch.__version__}"
    print(title)
    parts = [*PARTS, COMPILED] if device.type == "cuda" else PARTS
    if not write_report(title, parts, device.type, options.output.resolve(), options.tiny):
        sys.exit("Not every part passed.")


if __name__ == "__main__":
    main()
