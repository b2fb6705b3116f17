"""What all the benchmarks share: one thread, fair timing, and tables."""

import platform
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import torch


def start() -> None:
    """Use one thread, and say what the figures were measured on."""
    torch.set_num_threads(1)
    processor = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].split(":")[1].strip() if names else processor
    print(f"{processor}, one thread, torch {torch.__version__}\n", flush=True)


def median_times(
    tasks: Mapping[str, Callable[[], object]], seconds: float, rounds: int = 15
) -> dict[str, float]:
    """The median time of a call to each task. They take turns, so drift hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in tasks}
    for task in tasks.values():
        task()
    for _ in range(rounds):
        for name, task in tasks.items():
            deadline = time.perf_counter() + seconds / rounds
            while (begin := time.perf_counter()) < deadline:
                task()
                times[name].append(time.perf_counter() - begin)
    return {name: statistics.median(values) for name, values in times.items()}


def print_table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, each row as soon as it is known."""
    print("|", " | ".join(map(str, header)), "|")
    print("|" + "---|" * len(header))
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
    print()


def state_size(optimizer: torch.optim.Optimizer) -> float:
    """The optimizer's state, in units of the size of its parameters."""
    parameters = [p for group in optimizer.param_groups for p in group["params"]]
    entries = [entry for state in optimizer.state.values() for entry in state.values()]
    return sum(t.nbytes for t in entries if torch.is_tensor(t)) / sum(p.nbytes for p in parameters)
