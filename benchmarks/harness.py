"""What all the benchmarks share: one thread, fair timing, tuning, records and tables."""

import argparse
import json
import platform
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import torch

from riemann_storm import StoRADARM

Row = TypeVar("Row", bound=tuple)
Value = TypeVar("Value")
GridPoint = tuple[int, ...]
_RUN = 30
CPU = torch.device("cpu")
#: The rows behind the manual's tables.
PUBLISHED = Path(__file__).with_name("published")


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return named[1] if named else platform.processor() or platform.machine()


def _name_of(device: torch.device) -> str:
    module = torch.get_device_module(device)
    return module.get_device_name(device) if hasattr(module, "get_device_name") else device.type


def clock(device: torch.device) -> float:
    """The time in seconds, once the device has finished its work."""
    if device.type != "cpu":
        torch.get_device_module(device).synchronize(device)
    return time.perf_counter()


def repeated(step: Callable[[], object], count: int, device: torch.device) -> None:
    """Take that many steps, and wait until the device has finished them."""
    for _ in range(count):
        step()
    clock(device)


def timed(task: Callable[..., Value], *arguments: object) -> tuple[Value, float]:
    """The task's result, and the seconds that it took."""
    began = time.perf_counter()
    return task(*arguments), time.perf_counter() - began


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
            while time.perf_counter() < deadline:
                times[name].append(timed(task)[1])
    return {name: statistics.median(values) for name, values in times.items()}


class Pace(NamedTuple):
    """The median seconds that a step takes."""

    ours: float
    rival: float

    @classmethod
    def of(
        cls,
        ours: Callable[[], object],
        rival: Callable[[], object],
        seconds: float = 1.5,
        device: torch.device = CPU,
    ) -> "Pace":
        """Some of our work comes only every few steps, so a sample is a run of steps."""
        steps = {"ours": ours, "rival": rival}
        runs = {name: partial(repeated, step, _RUN, device) for name, step in steps.items()}
        return cls(**{name: time / _RUN for name, time in median_times(runs, seconds, 7).items()})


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


def megabytes(field: str) -> float:
    """This process's resident memory: "VmRSS" now, or "VmHWM" at its peak. Linux only."""
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def reset_peak_memory() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def peak_allocated(device: torch.device, task: Callable[[], object]) -> int:
    """The most bytes that the task holds at once on an accelerator."""
    torch.accelerator.reset_peak_memory_stats(device)
    before = torch.accelerator.memory_allocated(device)
    task()
    return torch.accelerator.max_memory_allocated(device) - before


def best_on_grid(score: Callable[[GridPoint], float], start: GridPoint) -> GridPoint:
    """Walk an unbounded grid, one axis at a time, to a point whose neighbours all score higher."""
    scores: dict[GridPoint, float] = {}

    def known(point: GridPoint) -> float:
        if point not in scores:
            value = score(point)
            scores[point] = value if value == value else float("inf")  # NaN is the worst
        return scores[point]

    best, last = start, None
    while best != last:
        last = best
        for axis in range(len(start)):
            for change in (1, -1):
                while known(near := (*best[:axis], best[axis] + change, *best[axis + 1 :])) < known(
                    best
                ):
                    best = near
    return best


class Parser(argparse.ArgumentParser):
    """A benchmark's command line, with the options that all have.

    With ``starts`` it has that option too. Each keyword of ``selections`` adds an option that
    picks some of those names, and by default all.
    """

    def __init__(
        self, text: str | None, starts: int = 0, device: bool = False, **selections: Iterable[str]
    ) -> None:
        super().__init__(description=text, formatter_class=argparse.RawDescriptionHelpFormatter)
        for option, names in selections.items():
            self.add_argument(f"--{option}", nargs="+", choices=names, default=list(names))
        if starts:
            self.add_argument("--starts", type=positive, default=starts, help="the seeds to run")
        if device:
            self.add_argument("--device", type=_available, default="cpu", help="such as cuda")
        text = "the folder for the raw rows, from which a run also resumes"
        self.add_argument("--output", type=Path, default="results", help=text)
        text = "run the rivals' tuning again, instead of reading it from the published rows"
        self.add_argument("--retune", action=_Retune, nargs=0, help=text)

    def start(self, argv: list[str] | None = None) -> argparse.Namespace:
        """Read the options, use one thread by default, and say what the figures are measured on."""
        options = self.parse_args(argv)
        torch.set_num_threads(threads := getattr(options, "threads", 1))
        device = getattr(options, "device", CPU)
        hardware = _processor() if device.type == "cpu" else f"{_name_of(device)}, {_processor()}"
        print(f"{hardware}, threads: {threads}, torch {torch.__version__}\n", flush=True)
        if device.type == "cpu":
            _load_kernels()
        return options


def _load_kernels() -> None:
    """That happens once in a process, and so stays off every clock."""
    for dtype in (torch.float32, torch.float64):
        weight = torch.nn.Parameter(torch.ones(1, dtype=dtype))
        weight.grad = torch.ones_like(weight)
        StoRADARM([weight], fused=True).step()


def positive(text: str) -> int:
    if (count := int(text)) < 1:
        raise argparse.ArgumentTypeError(f"must be positive, not {count}")
    return count


def _available(text: str) -> torch.device:
    try:
        return torch.empty(0, device=text).device
    except (RuntimeError, AssertionError) as error:
        raise argparse.ArgumentTypeError(f"{text} is not available here") from error


class _Retune(argparse.Action):
    def __call__(self, *_: object) -> None:
        Results.reads_published = False


class Results(Generic[Row]):
    """Rows by name, kept in a file with one JSON line each, so that a run can resume.

    On an accelerator the device's name is part of each key, so no other device's row is reused.
    """

    reads_published = True

    def __init__(self, path: Path, kind: type[Row], device: torch.device = CPU) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._path, self._rows = path, _read(path, kind)
        self._suffix = "" if device.type == "cpu" else f" | {_name_of(device)}"
        self._published = _read(PUBLISHED / path.name, kind) if self.reads_published else {}

    def get(self, name: str, run: Callable[..., Row], *arguments: object) -> Row:
        if (name := name + self._suffix) not in self._rows:
            row = self._rows[name] = run(*arguments)
            with self._path.open("a") as file:
                file.write("\n" + json.dumps([name, row._asdict()]))
        return self._rows[name]

    def rival(self, name: str, run: Callable[..., Row], *arguments: object) -> Row:
        """For a row that depends neither on our code nor on the clock. A published one will do."""
        return self.get(name, lambda: self._published.get(name + self._suffix) or run(*arguments))


def _read(path: Path, kind: type[Row]) -> dict[str, Row]:
    rows, text = {}, path.read_text(errors="replace") if path.exists() else ""
    for line in text.splitlines():
        try:
            name, fields = json.loads(line)
            rows[name] = kind(**fields) if isinstance(fields, dict) else kind(*fields)
        except (ValueError, TypeError):
            continue  # a line cut short by an interrupt: that run is repeated
    return rows
