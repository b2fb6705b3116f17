"""Kinds of model that were added after the default step's constants had been chosen."""

import torch
import transformers
from torch import Tensor, nn
from torch.nn import functional
from torchvision import models

from nets import language
from nets.architectures import fashion

from .libraries import SIZES, causal
from .problem import Problem, mlp, on_photos, on_pixels, on_text, problem, supervised, text, trained


def _pictures(size: int) -> Tensor:
    return fashion()[0][torch.randint(len(fashion()[0]), (size,))]


@problem
def resnet() -> Problem:
    model = models.resnet.ResNet(models.resnet.BasicBlock, [1, 1, 1, 1], 10)
    model.layer4, model.fc = nn.Identity(), nn.Linear(256, 10)
    return Problem(model, on_photos(model), 150, 24)


@problem
def convnext() -> Problem:
    """Its residual branches are scaled by 1e-6 at the start."""
    stages = [models.convnext.CNBlockConfig(*sizes, 2) for sizes in ((24, 48), (48, None))]
    model = models.ConvNeXt(stages, num_classes=10)
    return Problem(model, on_photos(model, 16), 300)


@problem
def t5() -> Problem:
    """It learns to reverse a text."""
    sizes = {"d_model": 48, "d_kv": 12, "d_ff": 96, "num_layers": 1, "num_heads": 4}
    config = transformers.T5Config(vocab_size=language.ALPHABET, decoder_start_token_id=0, **sizes)
    model = transformers.T5ForConditionalGeneration(config)
    return Problem(model, lambda n: model(x := text(n, 10), labels=x.flip(1)).loss, 300)


@problem
def mixtral() -> Problem:
    """Its experts are stacks of matrices."""
    sizes = {"hidden_size": 32, "intermediate_size": 48, "num_key_value_heads": 2}
    config = transformers.MixtralConfig(num_local_experts=4, **sizes, **SIZES)
    return causal(transformers.MixtralForCausalLM(config), 250)


@problem
def post_norm() -> Problem:
    """Six of torch's own transformer layers, with no warm-up."""
    layer = nn.TransformerEncoderLayer(32, 4, 64, 0.0, batch_first=True)
    body, table = nn.TransformerEncoder(layer, 6), nn.Embedding(language.ALPHABET, 32)
    model = nn.ModuleList([table, body, head := nn.Linear(32, language.ALPHABET)])
    mask = nn.Transformer.generate_square_subsequent_mask(32)
    return Problem(model, on_text(lambda x: head(body(table(x), mask, is_causal=True))), 250, 12)


@problem
def deep_sigmoid() -> Problem:
    model = mlp([196, 48, 48, 48, 48, 10], nn.Sigmoid)
    return Problem(model, on_pixels(model), 600)


@problem
def plain_recurrence() -> Problem:
    """A ReLU recurrence that starts as the identity reads a picture in 49 pieces."""
    cell, head = nn.RNN(4, 48, nonlinearity="relu", batch_first=True), nn.Linear(48, 10)
    nn.init.eye_(cell.weight_hh_l0), nn.init.normal_(cell.weight_ih_l0, std=0.01)
    loss = on_pixels(lambda x: head(cell(x.view(-1, 49, 4))[1][0]))
    return Problem(nn.ModuleList([cell, head]), loss, 400)


@problem
def diffusion() -> Problem:
    layers = [nn.Conv2d(2, 16, 3, padding=1), nn.GroupNorm(4, 16), nn.SiLU()]
    layers += [nn.Conv2d(16, 32, 4, 2, 1), nn.SiLU(), nn.ConvTranspose2d(32, 16, 4, 2, 1)]
    model = nn.Sequential(*layers, nn.SiLU(), nn.Conv2d(16, 1, 3, padding=1))

    def loss(size: int) -> Tensor:
        noise, angle = torch.randn_like(x := _pictures(size)), 1.5 * torch.rand(size, 1, 1, 1)
        inputs = torch.cat([angle.cos() * x + angle.sin() * noise, angle.expand_as(x)], 1)
        return functional.mse_loss(model(inputs), noise)

    return Problem(model, loss, 300, 16)


@problem
def contrastive() -> Problem:
    """Two towers match the halves of a picture, at a learned temperature."""
    model = nn.ModuleList([mlp([98, 64, 16]), mlp([98, 64, 16])])
    model.log_scale = nn.Parameter(torch.tensor(2.66))

    def loss(size: int) -> Tensor:
        halves = _pictures(size).flatten(1).chunk(2, 1)
        a, b = (functional.normalize(f(x)) for f, x in zip(model, halves, strict=True))
        return functional.cross_entropy(model.log_scale.exp() * a @ b.T, torch.arange(size))

    return Problem(model, loss, 500, 64)


@problem
def oscillator() -> Problem:
    """A network solves u'' + 16 u = 0 from its residual."""
    model = mlp([1, 32, 32, 1], nn.Tanh)

    def loss(size: int) -> Tensor:
        t = torch.cat([torch.zeros(1, 1), 2 * torch.rand(size, 1)]).requires_grad_()
        (speed,) = torch.autograd.grad((u := model(t)).sum(), t, create_graph=True)
        (force,) = torch.autograd.grad(speed.sum(), t, create_graph=True)
        return ((force / 16 + u).square().mean() + (u[0] - 1) ** 2 + (speed[0] / 4) ** 2).sum()

    return Problem(model, loss, 1000, 64)


@problem
def policy() -> Problem:
    """REINFORCE on a bandit, from orthogonal weights and a head at a hundredth of their size."""
    model = mlp([196, 64, 64, 10], nn.Tanh)
    for layer, gain in zip(model[::2], (2**0.5, 2**0.5, 0.01), strict=True):
        nn.init.orthogonal_(layer.weight, gain), nn.init.zeros_(layer.bias)

    def surrogate(scores: Tensor, best: Tensor) -> Tensor:
        choice = torch.distributions.Categorical(logits=scores)
        reward = ((action := choice.sample()) == best).float()
        return -((reward - reward.mean()) * choice.log_prob(action)).mean()

    def regret(scores: Tensor, best: Tensor) -> Tensor:
        return 1 - scores.softmax(1).gather(1, best[:, None]).mean()

    data = nn.Sequential(nn.Flatten(), model), *fashion()
    return Problem(model, supervised(*data, surrogate), 600, 64, supervised(*data, regret))


@problem
def weight_norm() -> Problem:
    model = mlp([196, 64, 64, 10])
    for layer in model[::2]:
        nn.utils.parametrizations.weight_norm(layer)
    return Problem(model, on_pixels(model), 400)


def _conv_net() -> Problem:
    def stage(*channels: int) -> list[nn.Module]:
        return [nn.Conv2d(*channels, 3, 2, 1), nn.BatchNorm2d(channels[1]), nn.ReLU()]

    model = nn.Sequential(*stage(1, 24), *stage(24, 48), nn.Flatten(), nn.Linear(768, 10))
    return Problem(model, supervised(model, *fashion()), 800)


@problem
def trained_conv_net() -> Problem:
    """It meets pictures in negative."""
    model = trained(_conv_net, 3e-3)
    return Problem(model, supervised(lambda x: model(-x), *fashion()), 200)
