import importlib
import re
import struct
import warnings
from pathlib import Path

import images
import manifold_problems
import numpy as np
import pytest
import sparse_lda
import sparse_pca
import torch
from PIL import Image
from torchvision import datasets

SELF_CHECKING = ["robust_completion", "spectral_clustering", "fair_pca", "streaming_pca"]


def figure_after(label, text):
    return float(re.search(rf"{label} +([\d.e+-]+)", text)[1])


@pytest.mark.quality
@pytest.mark.parametrize("name", SELF_CHECKING)
def test_an_example_passes_its_own_check_and_can_fail_it(name, tmp_path, capsys):
    main, picture = importlib.import_module(name).main, tmp_path / "new" / "picture.png"
    main(["--output", str(picture)])
    assert "Check passed" in capsys.readouterr().out
    assert np.asarray(Image.open(picture)).std() > 10
    with pytest.raises(SystemExit, match="Check failed"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "sparsify|minimize")
        main(["--output", str(picture), "--steps", "1"])


@pytest.mark.parametrize(("data", "most"), [("breast-cancer", 12), ("wine", 11)])
def test_sparse_lda_drops_variables_and_keeps_its_score(data, most, tmp_path, capsys):
    sparse_lda.main(["--data", data, "--output", str(tmp_path / "picture.png")])
    text = capsys.readouterr().out
    dense, sparse = map(float, re.findall(r"accuracy ([\d.]+)%", text))
    assert sparse > dense - 3 > 90
    assert figure_after("Sparse:", text) == text.split("chosen:")[1].count(",") + 1 <= most
    assert np.asarray(Image.open(tmp_path / "picture.png")).std() > 10


@pytest.mark.parametrize("options", [[], ["--data", "digits", "--rows", "--components", "4"]])
def test_sparse_pca(options, tmp_path, capsys):
    sparse_pca.main([*options, "--steps", "600", "--output", str(tmp_path / "picture.png")])
    text = capsys.readouterr().out
    assert figure_after("exact zeros", text) > 20
    assert figure_after("orthogonality error", text) < 2e-6
    assert figure_after("variance kept", text) > 0.7 * figure_after("PCA:", text)
    assert (tmp_path / "picture.png").exists()


@pytest.mark.parametrize(
    ("name", "folder"), [("mnist", "MNIST"), ("fashion-mnist", "FashionMNIST")]
)
def test_torchvision_data(name, folder, tmp_path, monkeypatch):
    def offline(*_, **__):
        raise OSError("no network")

    monkeypatch.setattr(datasets.mnist, "download_and_extract_archive", offline)
    with pytest.raises(SystemExit, match="--data digits"):
        images.labelled(name, tmp_path)

    pixels = np.random.default_rng(0).integers(256, size=(6, 28, 28), dtype=np.uint8)
    for split in ("train", "t10k"):
        prefix = tmp_path / folder / "raw" / split
        Path(f"{prefix}-images-idx3-ubyte").write_bytes(
            struct.pack(">4i", 2051, 6, 28, 28) + pixels.tobytes()
        )
        Path(f"{prefix}-labels-idx1-ubyte").write_bytes(
            struct.pack(">2i", 2049, 6) + bytes(range(6))
        )
    pictures, classes = images.labelled(name, tmp_path)
    np.testing.assert_allclose(pictures * 255, pixels, atol=1e-4)
    assert classes.tolist() == list(range(6))


def test_a_folder_of_mixed_images(tmp_path, capsys):
    with pytest.raises(SystemExit, match="Found 0 readable images"):
        sparse_pca.main(["--data", str(tmp_path)])
    (tmp_path / "a" / "b").mkdir(parents=True)
    grey = Image.new("L", (9, 5), 102)
    for mode, name in {
        "L": "1.PNG",
        "RGB": "a/2.jpg",
        "RGBA": "a/b/3.png",
        "CMYK": "4.tiff",
    }.items():
        grey.resize((len(name), 7)).convert(mode).save(tmp_path / name)
    grey.convert("P").save(tmp_path / "5.gif")
    Image.fromarray(np.full((4, 4), 102 * 257, np.uint16)).save(tmp_path / "6.png")
    (tmp_path / "notes.txt").write_text("not a picture")
    (tmp_path / "cut.png").write_bytes((tmp_path / "1.PNG").read_bytes()[:45])

    torch.testing.assert_close(images.folder(tmp_path, 3), torch.full((6, 3, 3), 0.4))
    assert "Skipped 2 files" in capsys.readouterr().err


def test_ink_floats_and_linked_folders_are_read_as_they_look(tmp_path):
    grey = np.random.default_rng(0).integers(256, size=(8, 8), dtype=np.uint8)
    (root := tmp_path / "root").mkdir(), (other := tmp_path / "other").mkdir()
    (root / "link").symlink_to(other), (other / "loop").symlink_to(root)
    Image.fromarray(grey).save(other / "plain.png")
    Image.fromarray(grey.astype(np.float32)).save(root / "bytes.tif")
    Image.fromarray(grey / np.float32(255)).save(root / "unit.tif")
    Image.fromarray(np.dstack([0 * grey] * 3 + [255 - grey])).save(root / "black ink.png")
    Image.fromarray(np.dstack([0 * grey + 255] * 3 + [grey])).save(root / "white ink.png")
    np.testing.assert_allclose(images.folder(root, 8), [grey / 255] * 5, atol=1e-6)


@pytest.mark.quality
@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("transformer", ["--steps", "40", "--output", "picture.png"], "AdamW      loss"),
        ("transformer", ["--steps", "40"], "with 50% exact zeros"),
        ("transformer", ["--strength", "0", "--steps", "3"], "with 0% exact zeros"),
        ("named_loadings", ["--output", "picture.png"], "component 1: mean perimeter"),
        ("smaller_network", ["--steps", "30"], "after :   9162 weights"),
        ("block_sparse", ["--steps", "30"], "Check passed"),
        ("adapter_rank", ["--steps", "12", "--save", "lora"], "Check passed"),
    ],
    ids=lambda value: value if isinstance(value, str) and " " not in value else "",
)
def test_an_example_runs(name, options, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    importlib.import_module(name).main(options)
    assert expected in capsys.readouterr().out
    assert Path(options[-1]).exists() or options[-1].isdigit()


@pytest.mark.quality
def test_the_planted_solutions_are_found_and_a_sharp_loss_needs_its_decay(monkeypatch, capsys):
    manifold_problems.main([])
    assert figure_after("subspace_recovery +error", capsys.readouterr().out) < 1e-7
    monkeypatch.setattr(
        manifold_problems, "TOLERANCES", {manifold_problems.subspace_recovery: 1e-4}
    )
    with pytest.raises(SystemExit, match="Check failed"):
        manifold_problems.main(["--decay", "1"])
