"""Grey images for the examples, as float32 tensors of shape (count, side, side)."""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from sklearn.datasets import load_digits, load_sample_images
from sklearn.feature_extraction.image import extract_patches_2d
from torch import Tensor

LABELLED = ("digits", "mnist", "fashion-mnist")


def digits() -> tuple[Tensor, Tensor]:
    table = load_digits()
    return torch.tensor(table.images / 16, dtype=torch.float32), torch.tensor(table.target)


def labelled(name: str, download_to: Path) -> tuple[Tensor, Tensor]:
    """Images and classes. The digits come with scikit-learn; the others are downloaded once."""
    if name == "digits":
        return digits()
    try:
        from torchvision import datasets
    except ImportError:
        sys.exit(f"{name} needs torchvision: pip install torchvision. Or use --data digits.")

    source = {"mnist": datasets.MNIST, "fashion-mnist": datasets.FashionMNIST}[name]
    try:
        dataset = source(download_to, download=True)
    except (RuntimeError, OSError) as error:
        sys.exit(f"Could not get {name} into {download_to}: {error}\nOffline, use --data digits.")
    return dataset.data / 255, dataset.targets


def patches(side: int = 16, count: int = 20_000) -> Tensor:
    """Random squares from the two photographs that come with scikit-learn, less their means."""
    photos = [photo.mean(axis=2) / 255 for photo in load_sample_images().images]
    squares = [
        extract_patches_2d(photo, (side, side), max_patches=count // 2, random_state=0)
        for photo in photos
    ]
    pictures = torch.tensor(np.concatenate(squares), dtype=torch.float32)
    return pictures - pictures.mean((1, 2), keepdim=True)


def folder(root: Path, side: int) -> Tensor:
    """Every readable image at any depth below ``root``. Other files are named and skipped."""
    pictures, skipped = [], []
    for path in sorted(_files(root, set())):
        try:
            pictures.append(_read(path, side))
        except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
            skipped.append(path.name)
    if skipped:
        names = ", ".join(skipped[:5]) + (", ..." if len(skipped) > 5 else "")
        print(
            f"Skipped {len(skipped)} files that are not readable images: {names}", file=sys.stderr
        )
    if len(pictures) < 2:
        sys.exit(f"Found {len(pictures)} readable images in {root}. Give a folder with at least 2.")
    return torch.tensor(np.stack(pictures))


def _files(root: Path, seen: set[Path]) -> Iterator[Path]:
    """Links to folders are followed, but each folder is read once, so that a loop ends."""
    if root.is_dir() and root.resolve() not in seen:
        seen.add(root.resolve())
        for path in sorted(root.iterdir()):
            yield from _files(path, seen) if path.is_dir() else [path]


def _read(path: Path, side: int) -> np.ndarray:
    with Image.open(path) as file:
        image = ImageOps.exif_transpose(file)
        if image.mode == "F" or image.mode.startswith("I"):  # convert("L") would clip these
            white = 65535 if image.mode.startswith("I;16") else _white_of(np.asarray(image))
        else:
            image, white = _without_transparency(image.convert("RGBA")), 255
        pixels = np.asarray(image.convert("F").resize((side, side), Image.Resampling.BILINEAR))
    if not np.isfinite(pixels).all():
        raise ValueError(f"{path} has pixels that are not finite")
    return pixels / np.float32(white)


def _white_of(pixels: np.ndarray) -> float:
    """Floats and wide integers have no fixed range, so take the least usual one that fits.

    Filters can overshoot a range a little.
    """
    highest = float(pixels.max())
    return next((white for white in (1, 255, 65535) if highest <= 1.5 * white), highest)


def _without_transparency(image: Image.Image) -> Image.Image:
    """Dark ink goes on a white ground and light ink on a black one, so that neither vanishes."""
    opacity = np.asarray(image.getchannel("A"), float)
    is_dark = (np.asarray(image.convert("L")) * opacity).sum() < 128 * opacity.sum()
    ground = Image.new("RGBA", image.size, "white" if is_dark else "black")
    return Image.alpha_composite(ground, image).convert("L")
