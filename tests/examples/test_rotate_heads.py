import attention_heads
import pytest
import rotate_heads
import torch
import transformers

SIZES = {"vocab_size": 50, "hidden_size": 32, "num_hidden_layers": 2, "num_attention_heads": 4}
LLAMA = SIZES | {"intermediate_size": 16}
CONFIGS = {
    "gpt2": transformers.GPT2Config(bos_token_id=0, eos_token_id=0, **SIZES),
    "llama": transformers.LlamaConfig(**LLAMA),
    "shared values": transformers.LlamaConfig(num_key_value_heads=2, attention_bias=True, **LLAMA),
}


@pytest.mark.parametrize("name", CONFIGS)
def test_rotated_heads_compute_the_same(name):
    model = transformers.AutoModelForCausalLM.from_config(CONFIGS[name]).eval()
    for parameter in model.parameters():
        torch.nn.init.normal_(parameter, std=0.3)
    change = rotate_heads.output_change(model, torch.randint(50, (1, 9)))
    layers = attention_heads.find(model)
    heads = attention_heads.stacked(layers)
    rotations = torch.linalg.qr(torch.randn(len(heads.values), 8, 8)).Q
    turned = attention_heads.rotated(heads, rotations)

    attention_heads.write(
        layers, attention_heads.from_groups(attention_heads.as_groups(turned), turned)
    )
    assert change() < 1e-5
    attention_heads.write(layers, turned._replace(outputs=heads.outputs))
    assert change() > 1e-2


def test_another_layout_is_refused():
    model = transformers.GPTNeoXForCausalLM(transformers.GPTNeoXConfig(**LLAMA))
    with pytest.raises(attention_heads.UnknownLayout, match=r"GPTNeoXForCausalLM .* like GPT-2"):
        attention_heads.find(model)


def test_rounding_has_as_many_levels_as_the_bits_allow():
    rounded = rotate_heads.rounded(torch.linspace(-3, 3, 50)[None], 2)
    assert rounded.unique().tolist() == [-3, -1, 1, 3]


def test_the_example_runs_offline(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(rotate_heads, "TINY_STEPS", 10)
    rotate_heads.main(["--steps", "50", "--output", str(picture := tmp_path / "picture.png")])
    assert "Check passed" in capsys.readouterr().out
    assert picture.exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"", "is empty"), (b"caf\xe9", "--encoding cp1252"), (b"short", "Give at least")],
)
def test_a_bad_text_gets_a_message(content, message, tmp_path):
    (text := tmp_path / "text.txt").write_bytes(content)
    with pytest.raises(SystemExit, match=message):
        rotate_heads.main(["--text", str(text)])
