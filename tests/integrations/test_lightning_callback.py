"""StoRADARMCallback, through Lightning's own entry points."""

import copy
import pickle

import lightning
import pytest
import torch
import torchmetrics
from helpers import assert_identical, classifier_loss, labelled_batches, network
from lightning.pytorch.callbacks import BaseFinetuning, EarlyStopping, ModelCheckpoint

from riemann_storm import L1, Sparsity, StoRADARM, param_groups
from riemann_storm.integrations.lightning import StoRADARMCallback

pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|exists and is not empty)")
STREAM = labelled_batches(30)


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.model = network(noisy=True)
        self.model[3].p = 0.0  # Lightning's checkpoints hold no random state.

    def training_step(self, batch):
        return classifier_loss(self.model)(batch)

    def validation_step(self, batch):
        self.log("loss", classifier_loss(self.model)(batch), batch_size=1)

    def configure_optimizers(self):
        return StoRADARM(param_groups(self, penalty=L1(0.03)), variance_reduction=False)


class Watch(lightning.Callback):
    def __init__(self):
        self.seen = {}

    def on_validation_end(self, trainer, module):
        self.seen["validation"] = copy.deepcopy(module.state_dict())

    def on_train_epoch_end(self, trainer, module):
        self.seen["epoch"] = copy.deepcopy(module).state_dict()

    def on_train_end(self, trainer, module):
        self.seen["end"] = copy.deepcopy(module.state_dict())


def fit(*callbacks, module=None, checkpoint=None, validates=True, **options):
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)
    quiet["enable_checkpointing"] = any(isinstance(own, ModelCheckpoint) for own in callbacks)
    quiet["limit_val_batches"] = None if validates else 0
    callbacks = [*callbacks, StoRADARMCallback()]
    options = {"max_epochs": 2} | quiet | options
    trainer = lightning.Trainer(accelerator="cpu", callbacks=callbacks, **options)
    loader = torch.utils.data.DataLoader(STREAM, batch_size=None)
    trainer.fit(module := module or Module(), loader, loader, ckpt_path=checkpoint)
    return module


def test_every_model_that_is_shown_is_finished_and_a_resumed_run_is_exact(tmp_path):
    full, watch = ModelCheckpoint(tmp_path, monitor="loss", save_top_k=2), Watch()
    bare = ModelCheckpoint(tmp_path / "bare", save_weights_only=True, every_n_train_steps=20)
    module = fit(watch, full, bare)
    first, last = sorted(full.best_k_models)
    saved = [torch.load(path)["state_dict"] for path in (last, bare.best_model_path)]
    assert_identical([*saved, *watch.seen.values()], [module.state_dict()] * 5)

    model, inputs = module.model.eval(), torch.cat([batch[0] for batch in STREAM[-20:]])
    assert (model[0].weight == 0).any()
    torch.testing.assert_close(model[1].running_mean, model[0](inputs).mean(0))
    loss = sum(map(classifier_loss(model), STREAM)).item() / len(STREAM)
    assert loss == pytest.approx(full.best_k_models[last].item())

    others = fit(checkpoint=first), fit(checkpoint=last), fit(validates=False)
    assert_identical([other.state_dict() for other in others], [module.state_dict()] * 3)


def test_another_optimizer_is_refused():
    module = Module()
    module.configure_optimizers = lambda: torch.optim.AdamW(module.parameters())
    with pytest.raises(TypeError, match="found no StoRADARM"):
        fit(module=module)


class Busy(Module):
    """Its step calls the layers itself, and does more than compute a loss."""

    def __init__(self):
        super().__init__()
        self.count, self.losses = torchmetrics.SumMetric(), []
        self.teacher = torch.nn.Parameter(torch.zeros(()), requires_grad=False)
        self.register_buffer("queue", torch.zeros(()))

    def training_step(self, batch, batch_idx):
        loss = classifier_loss(lambda x: self.model[1:].forward(self.model[0](x)))(batch)
        self.log("training loss", loss, batch_size=1)
        self.count(1)
        self.losses.append(loss.item())
        self.teacher.data += 1
        self.queue += 1
        return loss


def test_the_renewal_repeats_the_step_and_leaves_no_other_trace():
    busy = fit(module=Busy())
    assert_identical(busy.model.state_dict(), fit().model.state_dict())
    assert busy.count.compute() == len(busy.losses) == busy.teacher == busy.queue == 60
    assert "log" not in vars(busy)


class Manual(Module):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch):
        self.optimizers().zero_grad()
        self.manual_backward(super().training_step(batch))
        self.optimizers().step()


def test_a_step_that_cannot_be_repeated_keeps_its_statistics_and_says_so():
    with pytest.warns(UserWarning, match="not renewed.*takes its own steps"):
        norm = fit(module=Manual()).model[1]
    assert norm.num_batches_tracked == 60 and norm.momentum == 0.1


class Spawn(lightning.Callback):
    def on_validation_end(self, trainer, module):
        self.step = pickle.loads(pickle.dumps(trainer)).global_step


def test_the_trainer_can_be_pickled_in_the_middle_of_a_run():
    fit(spawn := Spawn())
    assert spawn.step == 60


class Pruned(Module):
    def validation_step(self, batch):
        self.log(
            "loss", float(self.global_step), batch_size=1
        )  # Each model is worse than the last.

    def configure_optimizers(self):
        groups = param_groups(self, penalty=Sparsity(0.5, steps=45))
        return StoRADARM(groups, variance_reduction=False)


@pytest.mark.parametrize("top", [1, 2, -1])
def test_neither_the_best_checkpoint_nor_an_early_stop_comes_from_the_ramp(top, tmp_path):
    keeper = ModelCheckpoint(tmp_path, monitor="loss", save_top_k=top)
    stopper = EarlyStopping("loss", patience=1)
    module = fit(keeper, stopper, module=Pruned(), val_check_interval=10, max_epochs=5)
    assert (keeper.best_model_score, module.global_step) == (50, 60)
    best = torch.load(keeper.best_model_path)["state_dict"]["model.0.weight"]
    assert (best == 0).float().mean() >= 0.5


def test_a_best_checkpoint_from_the_ramp_is_named(tmp_path):
    keeper = ModelCheckpoint(tmp_path, every_n_train_steps=40)
    with pytest.warns(UserWarning, match="step=40.ckpt, was saved before the ramp"):
        fit(keeper, module=Pruned())


class Unfreeze(BaseFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.model[0])

    def finetune_function(self, module, epoch, optimizer):
        if epoch == 1:
            self.unfreeze_and_add_param_group(module.model[0], optimizer)
        elif epoch > 1:  # On resuming, Lightning restores the group but leaves it frozen.
            self.make_trainable(module.model[0])


def test_layers_can_be_unfrozen_and_the_run_resumed(tmp_path):
    keeper = ModelCheckpoint(tmp_path, save_top_k=-1)
    module = fit(Unfreeze(), keeper, max_epochs=3)
    assert not module.model[0].weight.equal(Module().model[0].weight)
    resumed = fit(Unfreeze(), checkpoint=next(tmp_path.glob("epoch=1*")), max_epochs=3)
    assert_identical(resumed.state_dict(), module.state_dict())
