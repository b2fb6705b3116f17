"""With no tuning on either side: our defaults against Schedule-Free AdamW's published setting.

Neither has a constraint or a penalty.
"""

from harness import Parser, Results, print_table
from schedulefree import AdamWScheduleFree

from nets.architectures import TASKS, Task
from nets.training import Outcome, Run, accuracies, mean_of
from riemann_storm import StoRADARM

SETTING = {"lr": 0.0025, "betas": (0.9, 0.9955), "weight_decay": 0.081}
WARM_UP_SHARE = 0.02


def rival(task: Task, seed: int) -> Outcome:
    model, warm_up = task.model(seed, orthogonal=False), round(WARM_UP_SHARE * task.steps)
    (optimizer := AdamWScheduleFree(model.parameters(), warmup_steps=warm_up, **SETTING)).train()
    run = Run(task, model, optimizer, seed).train(task.steps)
    optimizer.eval()
    run.renew_statistics()  # as its manual advises, and as ours gets
    return run.outcome()


def ours(task: Task, seed: int) -> Outcome:
    model = task.model(seed, orthogonal=False)
    optimizer = StoRADARM(model.parameters(), model=model)
    return Run(task, model, optimizer, seed).train(task.steps).outcome()


def main(argv: list[str] | None = None) -> None:
    options = Parser(__doc__, starts=3, networks=TASKS).start(argv)
    results = Results(options.output / "schedule_free.jsonl", Outcome)

    def row(name: str) -> list[str]:
        theirs, own = (
            mean_of(
                look_up(f"{name} | {run.__name__} | {seed}", run, TASKS[name], seed)
                for seed in range(options.starts)
            )
            for run, look_up in ((rival, results.rival), (ours, results.get))
        )
        losses = f"{theirs.loss:.4g}", f"{own.loss:.4g}", f"{own.loss / theirs.loss - 1:+.1%}"
        return [name, *losses, accuracies(theirs, own)]

    print_table(
        ["network", "its loss", "ours", "difference", "test accuracy: its, ours"],
        map(row, options.networks),
    )
