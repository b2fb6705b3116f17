"""StoRADARMCallback, through Lightning's own entry points."""

import copy

import lightning
import pytest
import torch
from helpers import assert_identical, classifier_loss, labelled_batches, network
from lightning.pytorch.callbacks import ModelCheckpoint

from riemann_storm import L1, StoRADARM, param_groups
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


def fit(*callbacks, module=None, checkpoint=None, validates=True):
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_model_summary"], False)
    quiet["enable_checkpointing"] = any(isinstance(own, ModelCheckpoint) for own in callbacks)
    quiet["limit_val_batches"] = None if validates else 0
    callbacks = [*callbacks, StoRADARMCallback()]
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=2, callbacks=callbacks, **quiet)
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
