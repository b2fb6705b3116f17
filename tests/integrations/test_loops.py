"""Real training loops, each compared with a plain one."""

import functools

import lightning
import pytest
import torch
from accelerate import Accelerator
from helpers import (
    assert_identical,
    batches,
    classifier_loss,
    labelled_batches,
    network,
    network_optimizer,
    orthogonality_error,
    pca_loss,
    samples,
    snapshot,
    stiefel,
    take_step,
    train,
)
from lightning.pytorch import callbacks
from torch import nn
from torch.optim import lr_scheduler
from torch.optim.optimizer import register_optimizer_step_post_hook

from riemann_storm import L1, PaperSchedule, StoRADARM

STREAM = labelled_batches(8)


def fresh(**options):
    model = network()
    return model, network_optimizer(model, **options), classifier_loss(model)


def plain_weights(closure, stream=STREAM):
    model, optimizer, loss = fresh()
    train(optimizer, loss, stream, closure)
    return model.state_dict()


def halves(batch):
    return zip(*(part.chunk(2) for part in batch), strict=True)


def test_bfloat16_autocast_around_the_whole_step(closure):
    results = []
    for around_step in (False, True):
        model, optimizer, loss = fresh()
        for batch in STREAM:
            with torch.autocast("cpu", enabled=around_step):
                train(optimizer, torch.autocast("cpu")(loss), [batch], closure)
        results.append(model.state_dict())
    assert_identical(*results)
    assert orthogonality_error(model[0].weight) < 2e-6
    torch.testing.assert_close(results[0], plain_weights(closure), rtol=0, atol=0.02)


def test_grad_scaler_with_the_bare_step():
    model, optimizer, loss = fresh()
    scaler = torch.amp.GradScaler("cpu", init_scale=1024)
    overflowing = (STREAM[0][0] * torch.inf, STREAM[0][1])
    for batch in [*STREAM[:3], overflowing, *STREAM[3:]]:
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            value = loss(batch)
        scaler.scale(value).backward()
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() == 512
    torch.testing.assert_close(model.state_dict(), plain_weights(False), rtol=0, atol=0.005)


@pytest.mark.parametrize("variance_reduction", [True, False])
def test_grad_scaler_with_a_closure_is_refused(variance_reduction):
    _, optimizer, loss = fresh(variance_reduction=variance_reduction)
    scaler, before = torch.amp.GradScaler("cpu"), snapshot(optimizer)

    def closure():
        scaler.scale(loss(STREAM[0])).backward()

    closure()
    with pytest.raises(RuntimeError, match="without a closure"):
        scaler.step(optimizer, closure)
    assert_identical(snapshot(optimizer), before)


@pytest.mark.parametrize("limit", [0.05, 1e9])
def test_accumulation_and_clipping(closure, limit):
    model, optimizer, loss = fresh()
    twin, twin_optimizer, twin_loss = fresh()
    for batch in STREAM:

        def accumulate(batch=batch):
            optimizer.zero_grad()
            for part in halves(batch):
                (loss(part) / 2).backward()
            nn.utils.clip_grad_norm_(model.parameters(), limit)

        def scaled_loss(batch=batch):
            gradients = torch.autograd.grad(twin_loss(batch), list(twin.parameters()))
            return twin_loss(batch) * min(1, limit / nn.utils.get_total_norm(gradients))

        optimizer.step(accumulate) if closure else (accumulate(), optimizer.step())
        take_step(twin_optimizer, scaled_loss, closure)
    torch.testing.assert_close(model.state_dict(), twin.state_dict())


def test_a_compiled_model(closure):
    model, optimizer, _ = fresh()
    train(
        optimizer,
        classifier_loss(torch.compile(model, fullgraph=True, backend="aot_eager")),
        STREAM,
        closure,
    )
    torch.testing.assert_close(model.state_dict(), plain_weights(closure))


class Classifier(lightning.LightningModule):
    def __init__(self, **options):
        super().__init__()
        self.model, self.options = network(), options

    def training_step(self, batch):
        return classifier_loss(self.model)(batch)

    def configure_optimizers(self):
        return network_optimizer(self.model, model=self, **self.options)


def fit(module, stream, checkpoint=None, **options):
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    options = {"max_epochs": 1, "accelerator": "cpu"} | dict.fromkeys(quiet, False) | options
    trainer = lightning.Trainer(**options)
    trainer.fit(module, torch.utils.data.DataLoader(stream, batch_size=None), ckpt_path=checkpoint)
    return trainer


@pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec)")
class TestLightning:
    def test_matches_the_plain_loop_and_resumes(self, closure, tmp_path):
        path = tmp_path / "half.ckpt"
        fit(Classifier(variance_reduction=closure), STREAM[:4]).save_checkpoint(path)
        module = Classifier(variance_reduction=closure)
        fit(module, STREAM[4:], path, max_epochs=2)
        assert_identical(module.model.state_dict(), plain_weights(closure))

    def test_mixed_precision_and_clipping(self):
        module = Classifier()
        fit(module, STREAM, precision="bf16-mixed", gradient_clip_val=100)
        torch.testing.assert_close(
            module.model.state_dict(), plain_weights(True), rtol=0, atol=0.02
        )

    def test_accumulation(self):
        parts = [part for batch in STREAM for part in halves(batch)]
        with pytest.raises(RuntimeError, match="variance_reduction=False"):
            fit(Classifier(), parts, accumulate_grad_batches=2)
        module = Classifier(variance_reduction=False)
        fit(module, parts, accumulate_grad_batches=2)
        torch.testing.assert_close(module.model.state_dict(), plain_weights(False))

    def test_manual_optimisation(self, closure):
        class Manual(Classifier):
            def training_step(self, batch):
                self.optimizers().zero_grad()
                self.manual_backward(super().training_step(batch))
                self.optimizers().step()

        module = Manual(variance_reduction=closure)
        module.automatic_optimization = False
        fit(module, STREAM)
        assert_identical(module.model.state_dict(), plain_weights(False))

    def test_a_training_step_that_returns_none(self, closure):
        class Skipping(Classifier):
            def training_step(self, batch, index):
                return None if index in (0, 3) else super().training_step(batch)

        with pytest.warns(UserWarning, match="produced no gradient"):
            fit(module := Skipping(variance_reduction=closure), STREAM)
        assert_identical(
            module.model.state_dict(), plain_weights(closure, STREAM[1:3] + STREAM[4:])
        )

    @pytest.mark.filterwarnings("ignore:StoRADARM skipped")
    def test_weight_averaging_with_batch_norm(self, closure):
        module = Classifier(variance_reduction=closure)
        module.model = network(noisy=True)
        fit(
            module, STREAM, max_epochs=4, callbacks=[callbacks.StochasticWeightAveraging(0.5, 2, 1)]
        )
        assert module.model[1].num_batches_tracked == len(STREAM)  # its pass for the statistics
        assert orthogonality_error(module.model[0].weight) < 0.1

    def test_callbacks_that_read_the_groups(self, tmp_path):
        class Unfreeze(callbacks.BaseFinetuning):
            def freeze_before_training(self, module):
                pass

            def finetune_function(self, module, epoch, optimizer):
                pass

        def options():
            monitor = callbacks.LearningRateMonitor(log_weight_decay=True)
            logger = lightning.pytorch.loggers.CSVLogger(tmp_path)
            return {"callbacks": [Unfreeze(), monitor], "logger": logger, "log_every_n_steps": 1}

        fit(Classifier(), STREAM[:4], **options()).save_checkpoint(path := tmp_path / "half.ckpt")
        fit(module := Classifier(), STREAM[4:], path, max_epochs=2, **options())
        assert_identical(module.model.state_dict(), plain_weights(True))

    def test_true_bfloat16(self):
        trainer = fit(module := Classifier(), STREAM, precision="bf16-true")
        weight = module.model[0].weight
        assert weight.dtype == torch.bfloat16
        assert orthogonality_error(trainer.optimizers[0].state[weight]["master"]) < 2e-6
        torch.testing.assert_close(
            weight.float(), plain_weights(True)["0.weight"], rtol=0, atol=0.05
        )


def test_accelerate_with_accumulation():
    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
    model, optimizer = accelerator.prepare(*fresh()[:2])
    for part in (part for batch in STREAM for part in halves(batch)):
        with accelerator.accumulate(model):
            accelerator.backward(classifier_loss(model)(part))
            optimizer.step()
            optimizer.zero_grad()
    torch.testing.assert_close(model.state_dict(), plain_weights(False))
    assert optimizer.optimizer.sparsify()[0].violation < 2e-6


def test_accelerate_with_a_closure():
    accelerator = Accelerator(cpu=True)
    model, optimizer = accelerator.prepare(*fresh()[:2])
    for batch in STREAM:
        optimizer.step(lambda batch=batch: accelerator.backward(classifier_loss(model)(batch)))
    assert_identical(model.state_dict(), plain_weights(True))


SCHEDULERS = {
    "warm-up": lambda o: lr_scheduler.LambdaLR(o, lambda n: min(n / 50, 1)),
    "cosine": lambda o: lr_scheduler.CosineAnnealingLR(o, 500),
    "to zero early": lambda o: lr_scheduler.LinearLR(o, 1, 0, 400),
    "one cycle": lambda o: lr_scheduler.OneCycleLR(o, 1, total_steps=501, cycle_momentum=False),
    "plateau": lambda o: lr_scheduler.ReduceLROnPlateau(o, factor=0.5, patience=100),
}


def scheduled_run(make_scheduler, closure):
    data, x = samples(30, dtype=torch.float32), stiefel(30, 2, dtype=torch.float32)
    optimizer = StoRADARM([x], penalty=L1(0.5))
    scheduler = make_scheduler(optimizer)
    for batch in batches(data, 500):
        train(optimizer, lambda batch: pca_loss(x, batch), [batch], closure)
        scheduler.step(*[1.0] * isinstance(scheduler, lr_scheduler.ReduceLROnPlateau))
    zeros = optimizer.sparsify()[0].zeros
    return (pca_loss(x, data) + optimizer.penalty_value()).item(), zeros


@functools.cache
def unscheduled_run(closure):
    return scheduled_run(lambda optimizer: lr_scheduler.StepLR(optimizer, 9999), closure)


@pytest.mark.parametrize(
    ("name", "closure"), [*((name, False) for name in SCHEDULERS), ("cosine", True)]
)
def test_schedulers_keep_the_objective_and_the_zeros(name, closure):
    objective, zeros = scheduled_run(SCHEDULERS[name], closure)
    plain_objective, plain_zeros = unscheduled_run(closure)
    assert objective < 1.01 * plain_objective
    assert zeros > plain_zeros - 0.1 > 0.1


@pytest.mark.parametrize("schedule", [None, PaperSchedule()], ids=["auto", "paper"])
def test_a_zero_rate_moves_nothing(schedule, closure):
    model, optimizer, loss = fresh(lr=torch.tensor(0.0), schedule=schedule)
    train(optimizer, loss, STREAM, closure)
    assert_identical(model.state_dict(), network().state_dict())
    assert "momentum" not in optimizer.param_groups[0]


def test_step_hooks_and_the_profiler(closure):
    _, optimizer, loss = fresh()
    events = []
    for name, register in {
        "before": optimizer.register_step_pre_hook,
        "after": optimizer.register_step_post_hook,
        "global": register_optimizer_step_post_hook,
    }.items():
        with register(lambda *_, name=name: events.append(name)):
            train(optimizer, loss, STREAM[:2], closure)
    assert events == ["before", "before", "after", "after", "global", "global"]
    with torch.profiler.profile() as profile:
        train(optimizer, loss, STREAM[:1], closure)
    assert "Optimizer.step#StoRADARM.step" in {event.name for event in profile.events()}
