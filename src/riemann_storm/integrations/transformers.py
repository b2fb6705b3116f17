"""StoRADARM under Hugging Face's Trainer."""

import copy
import json
import math
import warnings
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer
from transformers import Trainer, TrainerCallback
from transformers.trainer_utils import has_length

from ..grouping import param_groups
from ..optimizer import StoRADARM
from ..penalties import Sparsity, terms_of
from ._finisher import Finisher, steps_to_multiple, unwrapped

__all__ = ["StoRADARMTrainer"]

# These are all the private names of transformers that are used.
_PRIVATE = "_maybe_log_save_evaluate", "_determine_best_metric", "_prepare_inputs"


class StoRADARMTrainer(Trainer):
    """A ``Trainer`` that minimises the loss plus a penalty with StoRADARM.

    Evaluation, every saved model and the end of ``train()`` see the finished weights: those of
    ``sparsify()``, with BatchNorm's statistics renewed for them. A resumed run is still exact.
    ``learning_rate`` is ignored, and so is ``max_grad_norm`` where it would change the minimiser.
    No model counts as the best until the ramp of a ``Sparsity`` is over. To mix this class into
    a subclass of ``Trainer``, list it first among the bases.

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
        if not all(hasattr(Trainer, name) for name in _PRIVATE):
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
            extra = self._extra_parameters(model)
            if extra:
                groups[1] = {"params": groups[1]["params"] + extra}
            self.optimizer = StoRADARM(groups, **options)
            if extra:
                self.optimizer.register_load_state_dict_pre_hook(partial(_with_room, len(extra)))
        return self.optimizer

    def _extra_parameters(self, model: Any) -> list[tuple[str, Tensor]]:
        """Those that a subclass hands to its optimizer beside the model's, such as a loss's own."""
        if type(self).get_optimizer_cls_and_kwargs is Trainer.get_optimizer_cls_and_kwargs:
            return []
        _, options = self.get_optimizer_cls_and_kwargs(self.args, model)
        given = options.get("optimizer_dict") or options.get("params") or ()
        listed = (p for own in given for p in (own["params"] if isinstance(own, dict) else [own]))
        known = set(model.parameters())
        extra = dict.fromkeys(p for p in listed if p.requires_grad and p not in known)
        modules = ((name, own) for name, own in vars(self).items() if isinstance(own, nn.Module))
        names = {p: n for name, own in modules for n, p in own.named_parameters(name)}
        return [(names.get(p, f"extra parameter {at}"), p) for at, p in enumerate(extra)]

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

    def training_step(self, model: nn.Module, inputs: Any, *args: Any, **kwargs: Any) -> Any:
        if self._finisher is not None:
            if not model.training:  # Trainer would see to this only after the batch is kept.
                model.train()
            batch = dict(inputs) if isinstance(inputs, Mapping) else inputs
            self._finisher.renewal.offer(batch, self._batches_left())
        return super().training_step(model, inputs, *args, **kwargs)

    def _batches_left(self) -> float:
        """The batches until the next evaluation, save or end, which is 1 if that is unknown."""
        args, state, loader = self.args, self.state, self.callback_handler.train_dataloader
        periods, batches_per_step = [state.max_steps], args.gradient_accumulation_steps
        periods += [state.eval_steps] * (args.eval_strategy == "steps")
        periods += [state.save_steps] * (args.save_strategy == "steps")
        if has_length(loader):
            periods.append(math.ceil(len(loader) / batches_per_step))
        elif "epoch" in (args.eval_strategy, args.save_strategy):
            return 1
        steps = min(steps_to_multiple(state.global_step, period) for period in periods)
        return (steps - 1) * batches_per_step + 1

    def _repeat_step(self, inputs: Any) -> None:
        assert self.model is not None
        with self.compute_loss_context_manager():
            self.compute_loss(self.model, self._prepare_inputs(inputs))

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
        """A checkpoint can resume only if its model and its optimizer come from one preview."""
        is_due = self.control.should_evaluate or self.control.should_save
        with self._finished() if is_due else nullcontext():
            super()._maybe_log_save_evaluate(*args, **kwargs)

    def _determine_best_metric(self, *args: Any, **kwargs: Any) -> bool:
        """Pruning raises the loss, so a model from the start of a ramp would win."""
        is_ramping = self._finisher is not None and self._finisher.is_ramping()
        return not is_ramping and super()._determine_best_metric(*args, **kwargs)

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


def _with_room(count: int, optimizer: Optimizer, saved: dict[str, Any]) -> dict[str, Any]:
    """Version 0.2.0 saved nothing of the last ``count`` parameters, so they start afresh."""
    *others, last = saved.get("param_groups", optimizer.param_groups)  # It may be flattened.
    if len(last["params"]) + count != len(optimizer.param_groups[-1]["params"]):
        return saved
    present = optimizer.state_dict()["param_groups"][-1]
    added = [own | {"state": {}} for own in json.loads(present["layout"])[-count:]]
    last = last | {key: last[key] + present[key][-count:] for key in ("params", "param_names")}
    last["layout"] = json.dumps(json.loads(last["layout"]) + added)
    return saved | {"param_groups": [*others, last]}


class _StartAndEnd(TrainerCallback):
    """It runs before the user's callbacks, which may save or upload the final model."""

    def __init__(self, trainer: StoRADARMTrainer) -> None:
        self._trainer = trainer

    def on_train_begin(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
        own: Any = self._trainer
        own._finisher = Finisher(own.model, [own.optimizer], own._repeat_step)
        if own._finisher.is_ramping():  # A resumed run may bring a best model with other zeros.
            state.best_metric = state.best_global_step = state.best_model_checkpoint = None

    def on_train_end(self, args: Any, state: Any, *_: Any, **__: Any) -> None:
        finisher, self._trainer._finisher = self._trainer._finisher, None
        assert finisher is not None
        # Otherwise the best checkpoint has been loaded, and that is finished.
        if not (args.load_best_model_at_end and state.best_model_checkpoint is not None):
            finisher.finish()
