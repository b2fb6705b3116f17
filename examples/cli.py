"""Command-line options and output that the examples share."""

import argparse
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import torch

if TYPE_CHECKING:  # An example that draws nothing does not need matplotlib.
    from matplotlib.figure import Figure


def positive(text: str) -> int:
    if (number := int(text)) < 1:
        raise argparse.ArgumentTypeError("must be at least 1")
    return number


def non_negative(text: str) -> float:
    if not 0 <= (number := float(text)) < float("inf"):
        raise argparse.ArgumentTypeError("must be a finite number, 0 or more")
    return number


def device(text: str) -> torch.device:
    try:
        return torch.empty(0, device=text).device
    except (RuntimeError, AssertionError) as error:
        raise argparse.ArgumentTypeError(f"{text} is not available here; try cpu") from error


def parser(
    description: str | None, steps: int | None, picture: str | None
) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    default_device = "cuda" if torch.cuda.is_available() else "cpu"
    result.add_argument("--device", type=device, default=default_device, help="where to train")
    if steps:
        result.add_argument("--steps", type=positive, default=steps, help="optimizer steps")
    result.add_argument("--seed", type=int, default=0, help="for the start and the batches")
    if picture:
        result.add_argument("--output", type=Path, default=picture, help="the picture to write")
    return result


def save(figure: "Figure", path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Saved {path}")


def check(passed: bool, claim: str) -> None:
    """End the example with its verdict on itself."""
    if not passed:
        sys.exit(f"Check failed. Expected: {claim}.")
    print(f"Check passed: {claim}.")
