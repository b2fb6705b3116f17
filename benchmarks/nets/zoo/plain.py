"""Networks in plain torch, with awkward inputs, starts and losses."""

import torch
from sklearn import datasets
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils import prune

from nets import language
from nets.architectures import fashion
from riemann_storm import make_orthogonal

from .problem import Problem, mlp, on_pixels, on_text, problem, supervised, text, trained


@problem
def word_counts() -> Problem:
    usage = torch.randn(6, 2000).mul(0.7).exp() / torch.arange(10, 2010)
    topics = torch.randint(6, (4000,))
    counts = torch.zeros(4000, 2000).scatter_(1, torch.multinomial(usage[topics], 30), 1.0)
    model = mlp([2000, 32, 6])
    return Problem(model, supervised(model, counts, topics), 200)


@problem
def one_hot_columns() -> Problem:
    levels = (60 * torch.rand(5000, 8) ** 3).long()
    inputs = functional.one_hot(levels, 60).flatten(1).float()
    targets = mlp([480, 16, 1], nn.Tanh)(10 * inputs).detach() + 0.05 * torch.randn(5000, 1)
    model = mlp([480, 64, 64, 1])
    return Problem(model, supervised(model, inputs, targets, functional.mse_loss), 400)


@problem
def raw_pixels() -> Problem:
    model = mlp([196, 64, 64, 10])
    return Problem(model, on_pixels(lambda x: model(82 * x + 74)), 400)


@problem
def mixed_units() -> Problem:
    """Measurements of tumours, from 0.001 to 4000."""
    inputs, classes = map(torch.tensor, datasets.load_breast_cancer(return_X_y=True))
    model = mlp([30, 64, 32, 2])
    return Problem(model, supervised(model, inputs.float(), classes), 600)


@problem
def raw_targets() -> Problem:
    inputs, targets = (torch.tensor(a).float() for a in datasets.load_diabetes(return_X_y=True))
    model = mlp([10, 64, 64, 1])
    return Problem(model, supervised(model, inputs, targets[:, None], functional.mse_loss), 600)


@problem
def masked_weights() -> Problem:
    model = mlp([196, 96, 96, 10])
    for layer in model[::2]:
        prune.random_unstructured(layer, "weight", 0.7)
    return Problem(model, on_pixels(model), 400)


@problem
def soft_masks() -> Problem:
    """Half of the entries have a gradient a million times smaller than their neighbours'."""
    model, mask = mlp([196, 64, 10]), torch.where(torch.rand(64, 196) < 0.5, 1e-6, 1.0)
    return Problem(model, on_pixels(lambda x: model[1:](x @ (mask * model[0].weight).T)), 400)


def _started(widths: list[int], deviation: float) -> Problem:
    model = mlp(widths)
    for layer in model[::2]:
        nn.init.normal_(layer.weight, std=deviation), nn.init.zeros_(layer.bias)
    return Problem(model, on_pixels(model), 400)


@problem
def tiny_start() -> Problem:
    return _started([196, 64, 64, 64, 10], 1e-4)


@problem
def large_start() -> Problem:
    return _started([196, 64, 64, 10], 1.0)


class _Residual(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return x + super().forward(x)


@problem
def zero_start() -> Problem:
    """Every residual branch and the head start at zero."""
    blocks = [_Residual(*mlp([48, 96, 48])) for _ in range(4)]
    model = nn.Sequential(nn.Linear(196, 48), *blocks, nn.Linear(48, 10))
    for layer in (*(block[-1] for block in blocks), model[-1]):
        nn.init.zeros_(layer.weight)
    return Problem(model, on_pixels(model), 400)


@problem
def siren() -> Problem:
    """Sines with a gain of 30, whose weights start small on purpose."""
    model, picture = mlp([2, 96, 96, 96, 1]), fashion()[0][:16].view(4, 4, 14, 14)
    for layer in model[::2]:
        bound = 0.5 if layer is model[0] else (6 / 96) ** 0.5 / 30
        nn.init.uniform_(layer.weight, -bound, bound)

    def predict(x: Tensor) -> Tensor:
        for layer in model[:-1:2]:
            x = torch.sin(30 * layer(x))
        return model[-1](x)

    places = torch.cartesian_prod(*[torch.linspace(-1, 1, 56)] * 2)
    values = picture.transpose(1, 2).reshape(-1, 1) / 2
    return Problem(model, supervised(predict, places, values, functional.mse_loss), 400, 128)


def copying_task(delay: int, width: int, steps: int, batch_size: int) -> Problem:
    """Recall ten of eight symbols. With no memory the loss is ``10 log(8) / (delay + 20)``."""
    hidden = make_orthogonal(nn.Linear(width, width, bias=False))
    model = nn.ModuleList([nn.Linear(10, width, bias=False), hidden, nn.Linear(width, 10)])
    model.threshold = nn.Parameter(torch.zeros(width))

    def loss(size: int) -> Tensor:
        inputs, targets = torch.zeros(2, delay + 20, size, dtype=torch.long)
        inputs[:10] = targets[-10:] = torch.randint(1, 9, (10, size))
        inputs[-11], states = 9, [torch.zeros(size, width)]
        for drive in model[0](functional.one_hot(inputs, 10).float()):
            total = drive + hidden(states[-1])
            states.append(total.sign() * (total.abs() + model.threshold).relu())
        return functional.cross_entropy(
            model[2](torch.stack(states[1:])).flatten(0, 1), targets.flatten()
        )

    return Problem(model, loss, steps, batch_size)


@problem
def copying() -> Problem:
    return copying_task(100, 48, 300, 16)


@problem
def lstm() -> Problem:
    table, cell = nn.Embedding(language.ALPHABET, 32), nn.LSTM(32, 64, 2, batch_first=True)
    model = nn.ModuleList([table, cell, head := nn.Linear(64, language.ALPHABET)])
    return Problem(model, on_text(lambda tokens: head(cell(table(tokens))[0])), 300, 16)


@problem
def experts() -> Problem:
    """Each sample goes to one of eight experts, so some have no gradient in a step."""
    stem, router = nn.Linear(196, 32), nn.Linear(32, 8)
    model = nn.ModuleList([stem, router, *(mlp([32, 32, 10]) for _ in range(8))])

    def predict(x: Tensor) -> Tensor:
        weights, chosen = router(x := stem(x).relu()).softmax(1).max(1)
        scores = torch.zeros(len(x), 10)
        for index in chosen.unique():
            rows = chosen == index
            scores[rows] = weights[rows, None] * model[2 + index](x[rows])
        return scores

    return Problem(model, on_pixels(predict), 400)


@problem
def gan() -> Problem:
    """Eight blobs in a ring. The score is the energy distance to them."""
    maker, critic = (mlp([a, 32, 32, b], lambda: nn.LeakyReLU(0.2)) for a, b in ((4, 2), (2, 1)))

    def real(size: int) -> Tensor:
        angles = torch.randint(8, (size,)) * torch.pi / 4
        return 2 * torch.stack([angles.cos(), angles.sin()], 1) + 0.1 * torch.randn(size, 2)

    def fake(size: int) -> Tensor:
        return maker(torch.randn(size, 4))

    def doubt(points: Tensor, sign: int = 1) -> Tensor:
        return functional.softplus(-sign * critic(points)).mean()

    def distance(size: int) -> Tensor:
        a, b = fake(size), real(size)
        return 2 * torch.cdist(a, b).mean() - torch.cdist(a, a).mean() - torch.cdist(b, b).mean()

    opponent = critic, lambda size: doubt(real(size)) + doubt(fake(size).detach(), -1)
    return Problem(maker, lambda size: doubt(fake(size)), 1200, 128, distance, opponent)


@problem
def variational() -> Problem:
    model = nn.ModuleList([encoder := mlp([196, 96, 16]), decoder := mlp([8, 96, 196])])

    def bound(x: Tensor) -> Tensor:
        mean, log_variance = encoder(x).chunk(2, 1)
        scores = decoder(mean + torch.randn_like(mean) * (log_variance / 2).exp())
        misfit = functional.binary_cross_entropy_with_logits(scores, x, reduction="sum")
        return (misfit + (mean**2 + log_variance.exp() - log_variance - 1).sum() / 2) / len(x)

    pixels = (0.32 * fashion()[0].flatten(1) + 0.29).clamp(0, 1)
    return Problem(model, lambda size: bound(pixels[torch.randint(len(pixels), (size,))]), 500)


def pixel_classifier() -> Problem:
    model = mlp([196, 96, 64, 10])
    return Problem(model, on_pixels(model), 1500)


@problem
def transfer() -> Problem:
    """A trained network meets mirrored pictures, with a new head."""
    model = trained(pixel_classifier, 2e-3)
    model[-1] = nn.Linear(64, 10)
    return Problem(model, on_pixels(lambda x: model(x.flip(1))), 300)


@problem
def mixture_density() -> Problem:
    """The score is the perplexity, since a log density can have either sign."""
    model = mlp([1, 48, 48, 9], nn.Tanh)

    def loss(size: int) -> Tensor:
        y = torch.rand(size, 1)
        x = y + 0.3 * (6.28 * y).sin() + 0.05 * torch.randn(size, 1)
        weights, means, log_widths = model(x).chunk(3, 1)
        densities = torch.distributions.Normal(means, log_widths.exp()).log_prob(y)
        return -(weights.log_softmax(1) + densities).logsumexp(1).mean()

    return Problem(model, loss, 800, 64, lambda size: loss(size).exp())


@problem
def skip_gram() -> Problem:
    """word2vec's start: tiny inputs and zero outputs."""
    model = nn.ModuleList([nn.Embedding(language.ALPHABET, 16) for _ in range(2)])
    nn.init.uniform_(model[0].weight, -1 / 32, 1 / 32), nn.init.zeros_(model[1].weight)

    def loss(size: int) -> Tensor:
        word, neighbour = text(size, 2).T
        others = torch.stack([neighbour, torch.randint(language.ALPHABET, (size,))])
        scores = (model[0](word) * model[1](others)).sum(2)
        return functional.softplus(scores * torch.tensor([[-1], [1]])).mean()

    return Problem(model, loss, 500, 64)
