"""Running Python in a process of its own, which has the emulated device and no other."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration

ROOT = Path(__file__).parents[1]

needs_emulator = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="This torch cannot take a backend that is written in Python.",
)


def run_emulated(*arguments):
    paths = filter(None, [str(ROOT / "tests/device/emulator"), os.environ.get("PYTHONPATH")])
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "CUDA_VISIBLE_DEVICES": ""}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, text=True)
