"""Small versions of models from torchvision, transformers and peft."""

import peft
import torch
import transformers
from torch import Tensor, nn
from torchvision import models

from nets import language
from riemann_storm import make_orthogonal

from .problem import Problem, on_photos, on_text, problem, text, trained

SIZES = {"vocab_size": language.ALPHABET, "num_hidden_layers": 2, "num_attention_heads": 4}


def causal(model: nn.Module, steps: int = 300) -> Problem:
    return Problem(model, on_text(lambda tokens: model(input_ids=tokens).logits), steps, 16)


@problem
def mobilenet() -> Problem:
    model = models.mobilenet_v3_small(num_classes=10)
    return Problem(model, on_photos(model), 120, 24)


@problem
def vit() -> Problem:
    model = models.VisionTransformer(16, 4, 2, 4, 48, 96, num_classes=10)
    return Problem(model, on_photos(model, 16), 300)


def plain_llama() -> Problem:
    config = transformers.LlamaConfig(hidden_size=64, intermediate_size=192, **SIZES)
    return causal(transformers.LlamaForCausalLM(config), 400)


@problem
def llama() -> Problem:
    """Its orthogonal layers are far larger than the others, which start at 0.02."""
    result = plain_llama()
    for layer in result.model.model.layers:
        make_orthogonal(layer.self_attn.v_proj), make_orthogonal(layer.mlp.up_proj)
    return result


@problem
def gpt2() -> Problem:
    sizes = {"n_embd": 48, "n_positions": 32, "bos_token_id": 0, "eos_token_id": 0}
    return causal(transformers.GPT2LMHeadModel(transformers.GPT2Config(**sizes, **SIZES)))


@problem
def bert() -> Problem:
    config = transformers.BertConfig(hidden_size=48, intermediate_size=96, **SIZES)
    model = transformers.BertForMaskedLM(config)

    def loss(size: int) -> Tensor:
        hidden = torch.rand((tokens := text(size, 16)).shape) < 0.2
        inputs, labels = tokens.masked_fill(hidden, 0), tokens.masked_fill(~hidden, -100)
        return model(input_ids=inputs, labels=labels).loss

    return Problem(model, loss, 400, 24)


def on_reversed_text(model: nn.Module) -> Problem:
    def loss(size: int) -> Tensor:
        return model(input_ids=(tokens := text(size).flip(1)), labels=tokens).loss

    return Problem(model, loss, 200, 16)


@problem
def lora() -> Problem:
    config = peft.LoraConfig(r=8, target_modules="all-linear")
    return on_reversed_text(peft.get_peft_model(trained(plain_llama, 2e-3), config))


@problem
def new_domain() -> Problem:
    """All of a trained language model is adapted to text that runs backwards."""
    return on_reversed_text(trained(plain_llama, 2e-3))
