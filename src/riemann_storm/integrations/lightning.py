"""StoRADARM under Lightning."""

import inspect
import math
import warnings
from contextlib import ExitStack, nullcontext
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from ._finisher import Finisher, steps_to_multiple

__all__ = ["StoRADARMCallback"]


class StoRADARMCallback(Callback):
    """Show the finished weights to validation, to checkpoints and at the end of ``fit``.

    The finished weights are those of ``sparsify()``, with BatchNorm's statistics renewed for them.
    The model has them from the start of a validation, or the end of an epoch, until training goes
    on. A run that resumes from a checkpoint is still exact. Until the ramp of a ``Sparsity`` is
    over, ``ModelCheckpoint`` and ``EarlyStopping`` count every model as the worst possible.
    """

    def __init__(self) -> None:
        # After an interrupt it stays, so that a checkpoint that is saved then is finished too.
        self._finisher: Finisher | None = None
        self._is_fitting = False
        self._preview = ExitStack()
        #: The checkpoints that were saved during a ramp.
        self._unfinished: set[str] = set()

    def __getstate__(self) -> dict[str, Any]:
        """A spawned worker of a data loader can get the trainer, but takes no part in the run."""
        return vars(self) | vars(StoRADARMCallback())

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(StoRADARMCallback()) | state)

    def setup(self, trainer: Any, pl_module: LightningModule, stage: str) -> None:
        # The other callbacks should see the weights that this one has put in place.
        trainer.callbacks = [self, *(other for other in trainer.callbacks if other is not self)]

    def on_fit_start(self, trainer: Any, pl_module: LightningModule) -> None:
        finisher = Finisher(pl_module, trainer.optimizers, partial(_repeat_step, trainer))
        if not finisher.optimizers:
            raise TypeError(
                "StoRADARMCallback found no StoRADARM. Return one from configure_optimizers(), "
                "or remove the callback."
            )
        self._finisher, self._is_fitting = finisher, True
        # Lightning calls no callback for a checkpoint that has only the weights.
        trainer.save_checkpoint = partial(self._save_checkpoint, trainer)

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._open()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._open()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._preview.close()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._preview.close()

    def on_train_batch_start(
        self, trainer: Any, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self._preview.close()
        assert self._finisher is not None
        self._finisher.renewal.offer((batch, batch_idx), _batches_left(trainer, batch_idx))
        stoppers = [own for own in trainer.callbacks if isinstance(own, EarlyStopping)]
        if stoppers and self._finisher.is_ramping():
            for stopper in stoppers:
                stopper.best_score, stopper.wait_count = _worst(stopper), 0

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finish(trainer)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._finish(trainer)  # A run that resumes from its last step never starts training.
        for keeper in _keepers(trainer) if stage == "fit" else ():
            if keeper.best_model_path in self._unfinished:
                warnings.warn(
                    f"The best checkpoint, {keeper.best_model_path}, was saved before the ramp of "
                    "Sparsity was over, and lacks some of its zeros. Use the model that fit() has "
                    "left, or give the Sparsity fewer steps.",
                    stacklevel=2,
                )

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: Any) -> None:
        self._preview.close()
        self._is_fitting = False

    def _save_checkpoint(self, trainer: Any, filepath: Any, *args: Any, **kwargs: Any) -> None:
        finisher, path = self._finisher, str(filepath)
        self._unfinished.discard(path)
        if finisher is not None and finisher.is_ramping():
            self._unfinished.add(path)
            # The next checkpoint then takes this one's place, also in a run that resumes from it.
            for keeper in (own for own in _keepers(trainer) if path in own.best_k_models):
                worst = _worst(keeper).to(keeper.best_k_models[path].device)
                keeper.best_k_models[path] = keeper.best_model_score = keeper.kth_value = worst
        with nullcontext() if finisher is None else finisher.preview():
            type(trainer).save_checkpoint(trainer, filepath, *args, **kwargs)

    def _open(self) -> None:
        if self._finisher is not None and self._is_fitting:
            self._preview.enter_context(self._finisher.preview())

    def _finish(self, trainer: Trainer) -> None:
        self._preview.close()
        if self._finisher is not None and self._is_fitting:
            del trainer.save_checkpoint
            finisher, self._finisher, self._is_fitting = self._finisher, None, False
            finisher.finish()


def _keepers(trainer: Any) -> list[ModelCheckpoint]:
    return [own for own in trainer.callbacks if isinstance(own, ModelCheckpoint)]


def _worst(callback: EarlyStopping | ModelCheckpoint) -> torch.Tensor:
    return torch.tensor(math.inf if callback.mode == "min" else -math.inf)


def _batches_left(trainer: Any, batch_idx: int) -> float:
    """The batches until the next validation, checkpoint or end, which is 1 if that is unknown."""
    keepers = _keepers(trainer)
    # ModelCheckpoint has no public names for its two intervals.
    is_timed = any(getattr(keeper, "_train_time_interval", None) for keeper in keepers)
    is_timed |= trainer.enable_validation and not trainer.val_check_batch
    if is_timed or trainer.num_training_batches == math.inf:
        return 1
    left = trainer.num_training_batches - batch_idx
    if trainer.enable_validation:
        spans_epochs = trainer.check_val_every_n_epoch is None
        done = trainer.fit_loop.epoch_loop.total_batch_idx if spans_epochs else batch_idx
        left = min(left, steps_to_multiple(done, trainer.val_check_batch))
    periods = [max(trainer.max_steps, 0), *(getattr(k, "_every_n_train_steps", 0) for k in keepers)]
    steps = min(steps_to_multiple(trainer.global_step, period) for period in periods)
    batches_per_step = trainer.accumulate_grad_batches
    return min(left, steps * batches_per_step - batch_idx % batches_per_step)


def _repeat_step(trainer: Trainer, arguments: tuple[Any, int]) -> None:
    """Run ``training_step`` and log nothing. The renewal puts the module's attributes back."""
    module = trainer.lightning_module
    names = inspect.signature(module.training_step).parameters
    if not module.automatic_optimization or "dataloader_iter" in names:
        raise RuntimeError("it takes its own steps, or draws its own batches")
    vars(module).update(dict.fromkeys(["log", "log_dict"], lambda *_, **__: None))
    with trainer.precision_plugin.train_step_context():
        module.training_step(*arguments[: 2 if len(names) > 1 or "args" in names else 1])
