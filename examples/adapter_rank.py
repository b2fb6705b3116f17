"""Adapters that find their own ranks, beside LoRA and AdaLoRA. It needs peft.

A tiny Llama learns English, and is then adapted to Python's source code. Each linear layer
gets the adapter U diag(s) V'. With U and V orthogonal, s holds its singular values, so they can be
compared between layers, and one Sparsity budget over all of them decides where rank is needed.
"""

import argparse
import copy
import inspect
import math
import re
from collections.abc import Callable

import cli
import language
import peft
import torch
import transformers
from torch import Tensor, nn
from tqdm import trange

from riemann_storm import Sparsity, StoRADARM, make_orthogonal

WIDTH, BATCH_SIZE = 48, 16
TARGETS = [f"{name}_proj" for name in ("q", "k", "v", "o", "gate", "up", "down")]
# The mean rank of an adapter at the start, and at the end. LoRA has the second throughout.
FIRST_RANK, RANK = 8, 2
# The rank falls between these parts of the run.
RAMP = (0.1, 0.6)
# The search for a rival's rate starts here, and goes on until both neighbours are worse.
FIRST_RATE, RATE_FACTOR = 0.02, 2.0


class Adapter(nn.Module):
    def __init__(self, base: nn.Linear) -> None:
        super().__init__()
        self.base, device = base, base.weight.device
        self.u = make_orthogonal(nn.Linear(FIRST_RANK, base.out_features, False, device))
        self.v = make_orthogonal(nn.Linear(base.in_features, FIRST_RANK, False, device))
        self.s = nn.Parameter(torch.zeros(FIRST_RANK, device=device))

    def forward(self, x: Tensor) -> Tensor:
        return self.base(x) + self.u(self.s * self.v(x))


def tiny_llama() -> nn.Module:
    sizes = {"hidden_size": WIDTH, "intermediate_size": 3 * WIDTH, "num_attention_heads": 4}
    config = transformers.LlamaConfig(vocab_size=language.ALPHABET, num_hidden_layers=2, **sizes)
    return transformers.LlamaForCausalLM(config)


def python_source() -> Tensor:
    """A module of the standard library, with single spaces as in the English text."""
    return language.encode(" ".join(inspect.getsource(argparse).split()))


@torch.no_grad()
def loss_on(model: nn.Module, tokens: Tensor) -> float:
    return language.loss_on(model, tokens.unfold(0, language.CONTEXT + 1, language.CONTEXT)).item()


def train(
    title: str,
    model: nn.Module,
    optimizer: torch.optim.Optimizer,
    tokens: Tensor,
    steps: int,
    extra_loss: Callable[[], Tensor | float] = lambda: 0.0,
    after_step: Callable[[int], None] = lambda step: None,
) -> None:
    def decay(step: int) -> float:
        if isinstance(optimizer, StoRADARM):  # it finishes at an average instead
            return 1.0
        return min((step + 1) / 20, (1 + math.cos(math.pi * step / steps)) / 2)

    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, decay)
    random = torch.Generator().manual_seed(0)
    for step in trange(steps, desc=title, leave=False):
        optimizer.zero_grad()
        batch = language.random_rows(tokens, BATCH_SIZE, random)
        (language.loss_on(model, batch) + extra_loss()).backward()
        optimizer.step()
        scheduler.step()
        after_step(step)
    if isinstance(optimizer, StoRADARM):
        optimizer.sparsify()


def with_our_adapters(base: nn.Module, tokens: Tensor, steps: int) -> tuple[nn.Module, dict]:
    model, adapters = copy.deepcopy(base).requires_grad_(False), {}
    for name, layer in list(model.named_modules()):
        if name.rpartition(".")[2] in TARGETS:
            model.set_submodule(name, adapters.setdefault(name, Adapter(layer)))
    budget = Sparsity(1 - RANK / FIRST_RANK, steps=math.ceil(RAMP[1] * steps), joint=True)
    values = {"params": [adapter.s for adapter in adapters.values()], "penalty": budget}
    bases = {"params": [part.weight for a in adapters.values() for part in (a.u, a.v)]}
    train("Ours", model, StoRADARM([values, bases]), tokens, steps)
    return model, adapters


@torch.no_grad()
def as_lora(base: nn.Module, adapters: dict[str, Adapter]) -> peft.PeftModel:
    """An ordinary LoRA with just the ranks that are left. ``save_pretrained`` writes it out."""
    ranks = {name: rank for name, a in adapters.items() if (rank := int(a.s.count_nonzero()))}
    config = peft.LoraConfig(target_modules=list(ranks), rank_pattern=ranks, alpha_pattern=ranks)
    model = peft.get_peft_model(copy.deepcopy(base), config)
    for name in ranks:
        adapter, layer = adapters[name], model.base_model.model.get_submodule(name)
        kept = adapter.s != 0
        layer.lora_A.default.weight.copy_(adapter.v.weight[kept])
        layer.lora_B.default.weight.copy_((adapter.u.weight * adapter.s)[:, kept])
    return model


def with_lora(base: nn.Module, tokens: Tensor, steps: int, lr: float) -> nn.Module:
    config = peft.LoraConfig(target_modules=TARGETS, r=RANK, lora_alpha=RANK)
    model = peft.get_peft_model(copy.deepcopy(base), config)
    train(f"LoRA at {lr:.2g}", model, torch.optim.AdamW(model.parameters(), lr), tokens, steps)
    return model


def with_adalora(base: nn.Module, tokens: Tensor, steps: int, lr: float) -> nn.Module:
    schedule = {"tinit": int(RAMP[0] * steps), "tfinal": int((1 - RAMP[1]) * steps), "deltaT": 10}
    ranks = {"init_r": FIRST_RANK, "target_r": RANK, "lora_alpha": FIRST_RANK}
    config = peft.AdaLoraConfig(target_modules=TARGETS, total_step=steps, **ranks, **schedule)
    model = peft.get_peft_model(copy.deepcopy(base), config)
    factors = [p for name, p in model.named_parameters() if re.search("lora_[AB]", name)]

    def soft_constraint() -> Tensor:
        """peft adds this term only to models that compute their own loss."""
        grams = (f @ f.T if len(f) == FIRST_RANK else f.T @ f for f in factors)
        errors = [(gram - torch.eye(FIRST_RANK, device=gram.device)).norm() for gram in grams]
        return config.orth_reg_weight * torch.stack(errors).mean()

    optimizer, reallocate = (
        torch.optim.AdamW(model.parameters(), lr),
        model.base_model.update_and_allocate,
    )
    train(f"AdaLoRA at {lr:.2g}", model, optimizer, tokens, steps, soft_constraint, reallocate)
    return model


def tuned(loss_at: Callable[[float], float]) -> tuple[float, float]:
    """The best loss and its rate."""
    losses = {0: loss_at(FIRST_RATE)}
    while True:
        best = min(losses, key=lambda power: losses[power])
        if not (untried := {best - 1, best + 1} - losses.keys()):
            return losses[best], FIRST_RATE * RATE_FACTOR**best
        losses |= {power: loss_at(FIRST_RATE * RATE_FACTOR**power) for power in untried}


def main(argv: list[str] | None = None) -> None:
    parser = cli.parser(__doc__, steps=400, picture=None)
    parser.add_argument("--save", help="a folder to write our adapters to, as a LoRA")
    options = parser.parse_args(argv)
    torch.manual_seed(options.seed)
    steps, base = options.steps, tiny_llama().to(options.device)
    english = language.encode(language.manual()).to(options.device)
    train("Pretraining", base, StoRADARM(base.parameters()), english, 2 * steps)
    pieces = python_source().to(options.device).tensor_split(50)
    source = torch.cat([piece for index, piece in enumerate(pieces) if index % 5])
    held_out = torch.cat(pieces[::5])

    model, adapters = with_our_adapters(base, source, steps)
    exported = as_lora(base, adapters)
    if options.save:
        exported.save_pretrained(options.save)
    print("ranks:", ", ".join(f"{name} {int(a.s.count_nonzero())}" for name, a in adapters.items()))
    weights = sum(p.numel() for p in exported.parameters() if p.requires_grad)
    print(f"Held-out loss on Python's source, with {RANK * len(adapters)} ranks in all:")
    print(f"  no adapters  {loss_on(base, held_out):.3f}")
    print(f"  ours         {loss_on(exported, held_out):.3f}  untuned; a LoRA of {weights} weights")
    for name, adapt in (("LoRA", with_lora), ("AdaLoRA", with_adalora)):
        loss, lr = tuned(lambda lr, adapt=adapt: loss_on(adapt(base, source, steps, lr), held_out))
        print(f"  {name:12} {loss:.3f}  at its best rate on the held-out text, {lr:.2g}")
    agrees = math.isclose(loss_on(exported, held_out), loss_on(model, held_out), rel_tol=1e-4)
    cli.check(agrees, "the exported LoRA computes what the trained adapters do")


if __name__ == "__main__":
    main()
