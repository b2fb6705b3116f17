"""Train an orthogonal conv net while whole channels are removed, then cut them out.

Sparsity zeroes a share of each layer's input channels. Nothing then reads the filters that made
those channels, so torch-pruning can remove both, and the smaller network computes the same.
"""

import copy
import time

import cli
import images
import torch
import torch_pruning
from torch import Tensor, nn
from tqdm import trange

from riemann_storm import Sparsity, StoRADARM, make_orthogonal

WIDTHS = (32, 48, 48)
INPUT_CHANNEL = (0, 2, 3)


def build_network() -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs in zip((1, *WIDTHS), WIDTHS, strict=False):
        convolution = make_orthogonal(nn.Conv2d(inputs, outputs, 3, padding=1, bias=False))
        layers += [convolution, nn.BatchNorm2d(outputs), nn.ReLU()]
    return nn.Sequential(
        *layers, nn.AdaptiveAvgPool2d(1), nn.Conv2d(WIDTHS[-1], 10, 1), nn.Flatten()
    )


def readers(network: nn.Module) -> list[nn.Conv2d]:
    """The convolutions whose inputs are another one's channels."""
    return [layer for layer in network.modules() if isinstance(layer, nn.Conv2d)][1:]


def without_unused_channels(network: nn.Module, example: Tensor) -> nn.Module:
    """A smaller copy, for inference: its weights are parts of orthogonal ones."""
    small = copy.deepcopy(network)
    graph = torch_pruning.DependencyGraph().build_dependency(small, example_inputs=example)
    unused = {layer: layer.weight.abs().sum(INPUT_CHANNEL) == 0 for layer in readers(small)}
    for layer, channels in unused.items():
        indices = channels.nonzero().flatten().tolist()
        if indices:
            graph.get_pruning_group(layer, torch_pruning.prune_conv_in_channels, indices).prune()
    return small


@torch.no_grad()
def describe(name: str, network: nn.Module, pictures: Tensor, classes: Tensor) -> Tensor:
    """Print the size, the time and the accuracy, and return the outputs."""
    times = []
    for _ in range(7):
        began = time.perf_counter()
        outputs = network(pictures).cpu()  # the copy waits for a GPU to finish
        times.append(time.perf_counter() - began)
    weights = sum(p.numel() for p in network.parameters())
    accuracy = (outputs.argmax(1) == classes.cpu()).float().mean()
    print(f"{name}: {weights:6d} weights, {1e3 * min(times):5.1f} ms, accuracy {accuracy:.1%}")
    return outputs


def main(argv: list[str] | None = None) -> None:
    parser = cli.parser(__doc__, steps=600, picture=None)
    parser.add_argument("--share", type=float, default=0.5, help="of the channels to remove")
    options = parser.parse_args(argv)
    torch.manual_seed(options.seed)
    pictures, classes = images.digits()
    pictures, classes = pictures[:, None].to(options.device), classes.to(options.device)
    test, train = torch.randperm(len(pictures)).tensor_split([len(pictures) // 5])

    network = build_network().to(options.device)
    pruned = [layer.weight for layer in readers(network)]
    rest = [p for p in network.parameters() if not any(p is weight for weight in pruned)]
    try:
        sparsity = Sparsity(options.share, steps=max(options.steps * 6 // 10, 1), dim=INPUT_CHANNEL)
        optimizer = StoRADARM([{"params": pruned, "penalty": sparsity}, {"params": rest}])
    except ValueError as error:
        parser.error(str(error))
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, options.steps)
    for _ in trange(options.steps, desc=f"Training on {options.device}"):
        batch = train[torch.randint(len(train), (32,))]
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(pictures[batch]), classes[batch]).backward()
        optimizer.step()
        scheduler.step()
    optimizer.sparsify()

    small = without_unused_channels(network.eval(), pictures[:1])
    before = describe("before", network, pictures[test], classes[test])
    after = describe("after ", small, pictures[test], classes[test])
    difference = (before - after).abs().max() / before.abs().max()
    print(f"largest relative difference of the outputs: {difference:.0e}")
    cli.check(difference < 1e-4, "the smaller network's outputs agree with the whole one's")


if __name__ == "__main__":
    main()
