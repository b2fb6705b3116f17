"""StoRADARM under Hugging Face's Trainer."""

import copy
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import nn
from torch.optim import Optimizer
from transformers import Trainer, TrainerCallback

from ..grouping import param_groups
from ..optimizer import StoRADARM
from ..penalties import Sparsity, terms_of
from ._finisher import Finisher, unwrapped

__all__ = ["StoRADARMTrainer"]


class StoRADARMTrainer(Trainer):
    """A ``Trainer`` that minimises the loss plus a penalty with StoRADARM.

    Evaluation, every saved model and the end of ``train()`` see the finished weights: those of
    ``sparsify()``, with BatchNorm's statistics renewed for them. A resumed run is still exact.
    ``learning_rate`` is ignored, and so is ``max_grad_norm`` where it would change the minimiser.

    Args:
        penalty: for the weights that :func:`riemann_storm.param_groups` picks. They also get the
            ``weight_decay`` of the training arguments.
        optimizer_kwargs: further arguments of StoRADARM, and ``exclude`` for ``param_groups``.
            For groups of your own, pass a StoRADARM as ``optimizers=(optimizer, None)`` instead.
    """

    def __init__(
        self,
        *args: Any,
        penalty: Any = None,
        optimizer_kwargs: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        if not hasattr(Trainer, "_maybe_log_save_evaluate"):
            raise RuntimeError(
                "This version of transformers has changed how Trainer evaluates and saves, so the "
                "saved weights would not be finished. Upgrade riemann_storm, or install an earlier "
                "version of transformers."
            )
        self._finisher: Finisher | None = None
        super().__init__(*args, **kwargs)
        kind, given = self.optimizer_cls_and_kwargs or (StoRADARM, {})
        self._options = {**given, **(optimizer_kwargs or {})}
        self._options |= {} if penalty is None else {"penalty": penalty}
        if kind is not StoRADARM or not (self.optimizer is None or unwrapped(self.optimizer)):
            raise TypeError(
                "StoRADARMTrainer needs a StoRADARM. For another optimizer, use Trainer."
            )
        if self.optimizer is not None and self._options:
            raise ValueError(
                "An optimizer from optimizers= is complete, so penalty= and optimizer_kwargs= "
                "would be ignored. Give them to that optimizer instead."
            )
        self._is_rate_mentioned = self.optimizer is not None

    def create_optimizer(self, model: nn.Module | None = None) -> Optimizer:
        if self.optimizer is None:
            model = self.model if model is None else model
            assert model is not None
            options: dict[str, Any] = {"model": model} | self._options
            groups = param_groups(
                model,
                exclude=options.pop("exclude", ()),
                penalty=options.pop("penalty", None),
                weight_decay=options.pop("weight_decay", self.args.weight_decay),
            )
            self.optimizer = StoRADARM(groups, **options)
        return self.optimizer

    def train(self, *args: Any, **kwargs: Any) -> Any:
        self._drop_unsuitable_arguments()
        handler = self.callback_handler
        handler.callbacks.insert(0, first := _StartAndEnd(self))
        end_epoch = handler.on_epoch_end

        def on_epoch_end(*args: Any, **kwargs: Any) -> Any:
            with self._finished():
                return end_epoch(*args, **kwargs)

        handler.on_epoch_end = on_epoch_end  # type: ignore[method-assign]
        try:
            return super().train(*args, **kwargs)
        finally:
            del handler.on_epoch_end
            handler.callbacks.remove(first)
            if self._finisher is not None:  # After an interrupt, saving still finishes the weights.
                self._finisher.stop_recording()

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        with self._finished():
            return super().evaluate(*args, **kwargs)

    def predict(self, *args: Any, **kwargs: Any) -> Any:
        with self._finished():
            return super().predict(*args, **kwargs)

    def save_model(self, *args: Any, **kwargs: Any) -> None:
        with self._finished():
            super().save_model(*args, **kwargs)

    def _maybe_log_save_evaluate(self, *args: Any, **kwargs: Any) -> None:
        """This is the one private name of transformers that is used.

        A checkpoint can resume only if its model and its optimizer are saved in the same preview.
        """
        is_due = self.control.should_evaluate or self.control.should_save
        with self._finished() if is_due else nullcontext():
            super()._maybe_log_save_evaluate(*args, **kwargs)

    def _finished(self) -> AbstractContextManager[None]:
        return nullcontext() if self._finisher is None else self._finisher.preview()

    def _drop_unsuitable_arguments(self) -> None:
        notes = []
        if not self._is_rate_mentioned:
            self._is_rate_mentioned = True
            notes.append(
                f"learning_rate={self.args.learning_rate:g}, because the optimizer finds its own "
                'rate. To scale that, pass optimizer_kwargs={"lr": ...}.'
            )
        optimizer = unwrapped(self.optimizer)
        groups = [self._options] if optimizer is None else optimizer.param_groups
        terms = [term for group in groups for term in terms_of(group.get("penalty"))]
        if self.args.max_grad_norm and not all(isinstance(term, Sparsity) for term in terms):
            notes.append(
                f"max_grad_norm={self.args.max_grad_norm:g}, because clipping would shrink the "
                "loss's gradient and not the penalty's. The optimizer clips outliers by itself."
            )
            self.args = copy.copy(self.args)
            self.args.max_grad_norm = 0.0
        if notes:
            warnings.warn(
                f"StoRADARMTrainer ignores {' It also ignores '.join(notes)}", stacklevel=3
            )


class _StartAndEnd(TrainerCallback):
    """It runs before the user's callbacks, which may save or upload the final model."""

    def __init__(self, trainer: StoRADARMTrainer) -> None:
        self._trainer = trainer

    def on_train_begin(self, *_: Any, **__: Any) -> None:
        trainer = self._trainer
        if trainer._finisher is not None:  # An earlier attempt may have run out of memory.
            trainer._finisher.stop_recording()
        trainer._finisher = Finisher(trainer.model, [trainer.optimizer])  # type: ignore[arg-type]

    def on_train_end(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
        finisher, self._trainer._finisher = self._trainer._finisher, None
        assert finisher is not None
        if args.load_best_model_at_end and state.best_model_checkpoint is not None:
            finisher.stop_recording()  # That checkpoint has been loaded, and is finished.
        else:
            finisher.finish()
