"""``make gpu``, and what the benchmarks do about a device."""

import os
import subprocess
import sys
from typing import NamedTuple

import gpu
import harness
import torch
from emulation import ROOT, needs_emulator, run_emulated


@needs_emulator
def test_a_tiny_report_on_the_emulated_device(tmp_path):
    (tmp_path / "models.jsonl").write_text("a row of older code")
    result = run_emulated("benchmarks/gpu.py", "--tiny", "--output", tmp_path)
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert result.returncode == 0, report
    assert report.startswith("# emulated accelerator, torch")
    assert report.count("| passed |") == len(gpu.PARTS)
    for figure in ("steps a second", "| SGD + QR, lr", "| tiny GPT-2 | orthogonal |"):
        assert figure in report
    assert "older code" not in (tmp_path / "models.jsonl").read_text()


def test_the_report_goes_on_after_a_part_that_fails_or_hangs(tmp_path):
    parts = [
        gpu.Part("Hangs", 0.5, "-c 'import time; time.sleep(600)'", ""),
        gpu.Part("Fails", 60, "-c 'print(2 * 21); 1 / 0'", ""),
        gpu.Part("Works", 60, "-c 'import sys; print(sys.argv[1].upper())' {device}", ""),
    ]
    assert not gpu.write_report("A card", parts, "cuda", tmp_path, tiny=False)
    report = (tmp_path / "report.md").read_text()
    outcomes = "| Hangs | ran out of time |", "| Fails | failed with status 1 |", "| Works | passed"
    assert all(text in report for text in (*outcomes, "\n42\n", "ZeroDivisionError", "\nCUDA\n"))


def test_the_parts_fit_into_eight_minutes():
    assert (
        sum(part.seconds for part in [*gpu.PARTS, gpu.COMPILED]) <= 8 * 60 - 20
    )  # torch starts slowly.


def test_with_no_gpu_it_says_so_and_runs_nothing(tmp_path):
    command = [sys.executable, ROOT / "benchmarks/gpu.py"]
    settings = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    result = subprocess.run(command, cwd=tmp_path, env=settings, capture_output=True, text=True)
    assert result.returncode == 1 and "No GPU was found" in result.stderr
    assert not any(tmp_path.iterdir())


def test_no_row_is_reused_on_another_device(tmp_path, monkeypatch):
    class Row(NamedTuple):
        value: int

    def measured(device, card, value):
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda _: card)
        results = harness.Results(tmp_path / "rows.jsonl", Row, torch.device(device))
        return results.get("step", Row, value).value

    places = [("cpu", ""), ("cuda", "one card"), ("cuda", "another card")] * 2
    assert [measured(*place, value) for value, place in enumerate(places)] == [0, 1, 2] * 2
