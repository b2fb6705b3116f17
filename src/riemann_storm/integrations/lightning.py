"""StoRADARM under Lightning."""

from contextlib import ExitStack
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer

from ._finisher import Finisher

__all__ = ["StoRADARMCallback"]


class StoRADARMCallback(Callback):
    """Show the finished weights to validation, to checkpoints and at the end of ``fit``.

    The finished weights are those of ``sparsify()``, with BatchNorm's statistics renewed for them.
    The model has them from the start of a validation, or the end of an epoch, until training goes
    on. A run that resumes from a checkpoint is still exact.
    """

    def __init__(self) -> None:
        self._finisher: Finisher | None = None
        self._preview = ExitStack()

    def setup(self, trainer: Any, pl_module: LightningModule, stage: str) -> None:
        # The other callbacks should see the weights that this one has put in place.
        trainer.callbacks = [self, *(other for other in trainer.callbacks if other is not self)]

    def on_fit_start(self, trainer: Any, pl_module: LightningModule) -> None:
        finisher = Finisher(pl_module, trainer.optimizers)
        if not finisher.optimizers:
            finisher.stop_recording()
            raise TypeError(
                "StoRADARMCallback found no StoRADARM. Return one from configure_optimizers(), "
                "or remove the callback."
            )

        # Lightning calls no callback for a checkpoint that has only the weights.
        def save_checkpoint(*args: Any, **kwargs: Any) -> None:
            with finisher.preview():
                type(trainer).save_checkpoint(trainer, *args, **kwargs)

        self._finisher, trainer.save_checkpoint = finisher, save_checkpoint

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._open()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._open()

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._preview.close()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._preview.close()

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        self._preview.close()

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._finish(trainer)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._finish(trainer)  # A run that resumes from its last step never starts training.

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: Any) -> None:
        """A checkpoint that is saved after an interrupt still has the finished weights."""
        self._preview.close()
        if self._finisher is not None:
            self._finisher.stop_recording()
        self._finisher = None

    def _open(self) -> None:
        if self._finisher is not None:
            self._preview.enter_context(self._finisher.preview())

    def _finish(self, trainer: Trainer) -> None:
        self._preview.close()
        if self._finisher is not None:
            del trainer.save_checkpoint
            finisher, self._finisher = self._finisher, None
            finisher.finish()
