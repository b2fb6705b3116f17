"""StoRADARMTrainer, through Trainer's own entry points."""

import copy
import json
import subprocess
import sys
import warnings

import pytest
import torch
import transformers
from helpers import assert_identical
from safetensors.torch import load_file
from sklearn.linear_model import Lasso
from torch import nn

from riemann_storm import L1, Sparsity, StoRADARM
from riemann_storm.integrations import _batch_norm
from riemann_storm.integrations.transformers import StoRADARMTrainer

pytestmark = pytest.mark.filterwarnings("ignore:StoRADARMTrainer ignores", "ignore:.*pin_memory")


class Regression(nn.Sequential):
    def forward(self, x, labels):
        return {"loss": (super().forward(x)[:, 0] - labels).square().mean() / 2}


def with_batch_norm():
    torch.manual_seed(0)
    return Regression(nn.Linear(20, 12), nn.BatchNorm1d(12), nn.Dropout(0.1), nn.Linear(12, 1))


X = torch.randn(1600, 20, generator=torch.Generator().manual_seed(0))
DATA = torch.utils.data.StackDataset(x=X, labels=X[:, 0])


@pytest.fixture
def build(tmp_path):
    def trainer(model, steps, arguments=None, data=DATA, **options):
        quiet = {"report_to": [], "disable_tqdm": True, "use_cpu": True}
        quiet |= {"per_device_train_batch_size": 32, "per_device_eval_batch_size": 400}
        own = transformers.TrainingArguments(tmp_path, max_steps=steps, **quiet, **arguments or {})
        return StoRADARMTrainer(model, own, train_dataset=data, eval_dataset=data, **options)

    return trainer


@pytest.mark.quality
@pytest.mark.parametrize("route", ["penalty", "optimizers", "optimizer_cls_and_kwargs"])
def test_the_default_clipping_does_not_change_the_minimiser_and_is_mentioned_once(route, build):
    model = Regression(nn.Linear(20, 1, bias=False))
    labels = X[:, :5].sum(1) + 3 * torch.randn(1600)
    data = torch.utils.data.StackDataset(x=X, labels=labels)
    given = {
        "penalty": L1(0.3),
        "optimizers": (StoRADARM(model.parameters(), penalty=L1(0.3)), None),
        "optimizer_cls_and_kwargs": (StoRADARM, {"penalty": L1(0.3), "model": model}),
    }
    trainer = build(model, 600, data=data, **{route: given[route]})
    arguments = trainer.args
    with pytest.warns(UserWarning, match="max_grad_norm=1") as told:
        trainer.train()
    exact = Lasso(0.3, fit_intercept=False).fit(X, labels).coef_
    assert model[0].weight[0].tolist() == pytest.approx(exact.tolist(), abs=0.05)
    (message,) = (str(w.message) for w in told if "StoRADARMTrainer" in str(w.message))
    assert ("learning_rate" in message) == (route != "optimizers")
    assert arguments.max_grad_norm == 1
    trainer.args.max_steps = 1
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "StoRADARMTrainer")
        trainer.train()


def test_pruning_keeps_the_clipping_and_counts_the_warm_up(build):
    model = with_batch_norm()
    trainer = build(model, 12, {"warmup_steps": 3}, penalty=Sparsity(0.5, steps=12))
    trainer.train()
    assert trainer.args.max_grad_norm == 1
    assert [(p == 0).float().mean() for p in model.parameters()] == [0.5, 0, 0, 0, 0.5, 0]


class Watch(transformers.TrainerCallback):
    def __init__(self):
        self.seen = {}

    def on_save(self, args, state, control, model, **_):
        self.seen["save"] = copy.deepcopy(model.state_dict())

    def on_epoch_end(self, args, state, control, model, **_):
        self.seen["epoch"] = copy.deepcopy(model.state_dict())

    def on_train_end(self, args, state, control, model, **_):
        self.seen["end"] = copy.deepcopy(model.state_dict())


def test_every_model_that_is_shown_is_finished_and_a_resumed_run_is_exact(build, tmp_path):
    every = {"eval_strategy": "steps", "eval_steps": 30, "save_steps": 30}
    model, watch = with_batch_norm(), Watch()
    trainer = build(model, 60, every, penalty=L1(0.02), callbacks=[watch])
    trainer.train()
    assert (model[0].weight == 0).any()
    saved = load_file(tmp_path / "checkpoint-60" / "model.safetensors")
    assert_identical([saved, *watch.seen.values()], [model.state_dict()] * 4)
    logged = [row["eval_loss"] for row in trainer.state.log_history if "eval_loss" in row]
    assert logged[-1] == pytest.approx(model.eval()(X, X[:, 0])["loss"].item())
    torch.testing.assert_close(model[1].running_var, model[0](X).var(0), rtol=0.2, atol=1e-7)

    resumed = with_batch_norm()
    build(resumed, 60, every, penalty=L1(0.02)).train(str(tmp_path / "checkpoint-30"))
    assert_identical(resumed.state_dict(), model.state_dict())


class Checkpointed(Regression):
    def forward(self, x, labels):
        block = nn.Sequential(*list(self)[1:])
        outputs = torch.utils.checkpoint.checkpoint(block, self[0](x), use_reentrant=True)
        return {"loss": (outputs[:, 0] - labels).square().mean() / 2}


@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
@pytest.mark.parametrize("kind", ["plain", "checkpointed", "compiled"])
def test_the_statistics_are_those_of_the_last_batches_under_the_finished_weights(kind, build):
    model, seen = with_batch_norm(), []
    if kind == "checkpointed":
        model = Checkpointed(*model)
    elif kind == "compiled":
        model.compile(backend="eager", fullgraph=True)

    def collate(rows):
        seen.append(batch := torch.utils.data.default_collate(rows))
        return batch

    arguments = {"dataloader_drop_last": True, "save_strategy": "no"}
    build(model, 50, arguments, penalty=L1(0.02), data_collator=collate).train()
    hidden = model[0](torch.stack([batch["x"] for batch in seen[-20:]]))
    torch.testing.assert_close(model[1].running_var, hidden.var(1).mean(0))


def test_batches_are_kept_only_shortly_before_they_are_needed(build, monkeypatch):
    steps, store = [], _batch_norm._Stored.__init__

    def note(stored, tensor):
        steps.append(trainer.state.global_step + 1)
        store(stored, tensor)

    monkeypatch.setattr(_batch_norm._Stored, "__init__", note)
    data = torch.utils.data.ConcatDataset([DATA] * 3)
    trainer = build(with_batch_norm(), 110, {"save_steps": 60}, data)
    trainer.train()
    assert set(steps) == {*range(41, 61), *range(91, 111)}


def test_a_save_that_nobody_planned_says_that_it_has_the_old_statistics(build):
    class Save(transformers.TrainerCallback):
        def on_step_end(self, args, state, control, **_):
            control.should_save |= state.global_step == 3

    with pytest.warns(UserWarning, match="not renewed.*planned"):
        build(with_batch_norm(), 30, callbacks=[Save()]).train()


@pytest.mark.parametrize("stops_early", [False, True])
def test_the_best_model_has_all_of_its_zeros(stops_early, build):
    model = Regression(nn.Linear(20, 1))
    data = torch.utils.data.StackDataset(x=X, labels=model[0](X)[:, 0].detach())
    every = {"eval_strategy": "steps", "eval_steps": 8, "save_steps": 8, "save_total_limit": 1}
    callbacks = [transformers.EarlyStoppingCallback(1)] * stops_early
    options = {"penalty": Sparsity(0.8, steps=30), "callbacks": callbacks}
    trainer = build(model, 50, every | {"load_best_model_at_end": True}, data, **options)
    trainer.train()
    assert (model[0].weight == 0).sum() == 16 and trainer.state.best_global_step >= 30


class WithLoss(transformers.Trainer):
    """As in sentence-transformers, the loss has the model and weights of its own."""

    def __init__(self, model, *args, **options):
        super().__init__(model, *args, **options)
        self.loss = nn.ModuleDict({"model": model, "head": nn.Linear(12, 1)})

    def get_optimizer_cls_and_kwargs(self, args, model=None):
        kind, options = super().get_optimizer_cls_and_kwargs(args, self.loss)
        return kind, options | {"optimizer_dict": [{"params": list(self.loss.parameters())}]}

    def compute_loss(self, model, inputs, *_, **__):
        return (self.loss["head"](model(inputs["x"]))[:, 0] - inputs["labels"]).square().mean()


def test_mixed_into_another_trainer_it_trains_the_weights_of_the_loss(tmp_path):
    class Mixed(StoRADARMTrainer, WithLoss):
        pass

    options = {"report_to": [], "disable_tqdm": True, "remove_unused_columns": False}
    arguments = transformers.TrainingArguments(tmp_path, max_steps=5, use_cpu=True, **options)
    trainer = Mixed(nn.Linear(20, 12), arguments, train_dataset=DATA, penalty=L1(0.01))
    trainer.train()
    optimizer = trainer.optimizer.optimizer
    rows = [
        (row.name, bool(row.penalty)) for row in optimizer.summary() if row.mode != "not started"
    ]
    assert rows == [("weight", 1), ("bias", 0), ("loss.head.weight", 0), ("loss.head.bias", 0)]

    # Version 0.2.0 left them out of its checkpoints.
    saved = optimizer.state_dict()
    last = saved["param_groups"][1]
    last.update(params=[1], param_names=["bias"], layout=json.dumps(json.loads(last["layout"])[:1]))
    del saved["state"][2], saved["state"][3]
    optimizer.load_state_dict(saved)
    assert [own["step"] for own in optimizer.state.values()] == [5, 5]


def test_options_that_would_be_lost_are_refused(build, monkeypatch):
    model = with_batch_norm()
    with pytest.raises(TypeError, match="needs a StoRADARM"):
        build(model, 1, optimizers=(torch.optim.AdamW(model.parameters()), None))
    with pytest.raises(ValueError, match="would be ignored"):
        build(model, 1, optimizers=(StoRADARM(model.parameters()), None), penalty=L1(1))
    monkeypatch.delattr(transformers.Trainer, "_maybe_log_save_evaluate")
    with pytest.raises(RuntimeError, match="version of transformers"):
        build(model, 1)


def test_the_plain_trainer_may_pass_the_model_as_the_parameters(tmp_path):
    model, arguments = with_batch_norm(), transformers.TrainingArguments(tmp_path, report_to=[])
    given = StoRADARM, {"model": model, "penalty": L1(1)}
    trainer = transformers.Trainer(model, arguments, optimizer_cls_and_kwargs=given)
    penalised = [row.name for row in trainer.create_optimizer().summary() if row.penalty]
    assert penalised == ["0.weight", "3.weight"]


def test_the_package_imports_neither_framework():
    check = "import sys, riemann_storm.integrations; assert 'geoopt' in sys.modules\n"
    check += "assert not {'transformers', 'lightning'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", check], check=True)
