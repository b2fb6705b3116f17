"""The documented snippets, and Hugging Face's Trainer."""

import re
from pathlib import Path

import peft
import pytest
import torch
import transformers
from accelerate import Accelerator
from helpers import (
    assert_identical,
    classifier_loss,
    labelled_batches,
    network,
    network_optimizer,
    orthogonality_error,
)
from nets import language
from skorch import NeuralNetClassifier

from riemann_storm import L1, Sparsity, StoRADARM, make_orthogonal
from riemann_storm.integrations.transformers import StoRADARMTrainer

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(many workers|LeafSpec|pin_memory|Trainer ignores)"
)

PAGES = [
    Path(__file__).parents[2] / "docs" / name
    for name in ("guide.md", "recipes.md", "frameworks.md")
]
SNIPPETS = [
    s for page in PAGES for s in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
]
TOKENS = language.windows(language.characters(), 2000, 32, torch.Generator().manual_seed(0))
TEXTS = [{"input_ids": row, "labels": row} for row in TOKENS]


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(snippet, **names):
    """A snippet gets the reader's own objects, and must import all else."""
    exec(snippet, names := names | {"device": "cpu"})
    return names


@pytest.mark.parametrize(
    "snippet",
    [s for s in SNIPPETS if "llama" not in s and "within" not in s],
    ids=lambda _: "recipe",
)
def test_a_recipe_trains(snippet):
    model, (everything,) = network(), labelled_batches(1, 1000)
    loss, loader = (
        classifier_loss(model),
        torch.utils.data.DataLoader(labelled_batches(100), batch_size=None),
    )
    before = loss(everything)
    run(snippet, model=model, optimizer=network_optimizer(model), loader=loader, loss_of=loss)
    assert classifier_loss(model.cpu())(everything) < 0.9 * before
    assert orthogonality_error(model[0].weight) < 2e-6
    if "lightning" in snippet or "Sparsity" in snippet:
        assert (model[0].weight == 0).float().mean() > 0.2


def under_accelerate(model, _):
    accelerator = Accelerator(cpu=True)
    model, optimizer = accelerator.prepare(model, network_optimizer(model))
    for batch in labelled_batches(100):
        optimizer.zero_grad()
        accelerator.backward(classifier_loss(model)(batch))
        optimizer.step()
    optimizer.optimizer.sparsify()


def under_skorch(model, everything):
    net = NeuralNetClassifier(
        model,
        criterion=torch.nn.CrossEntropyLoss,
        optimizer=StoRADARM,
        lr=1.0,
        optimizer__param_groups=[("0.weight", {"penalty": L1(1e-3)})],
        optimizer__variance_reduction=False,
    )
    net.fit(*everything).optimizer_.sparsify()


@pytest.mark.parametrize("train", [under_accelerate, under_skorch])
def test_the_advice_for_a_framework_trains(train):
    model, (everything,) = network(), labelled_batches(1, 1000)
    before = classifier_loss(model)(everything)
    train(model, everything)
    assert classifier_loss(model)(everything) < 0.9 * before
    assert orthogonality_error(model[0].weight) < 2e-6


def test_the_recipe_for_two_of_four_gives_that_pattern():
    (snippet,) = (s for s in SNIPPETS if "within" in s)
    assert (run(snippet)["layer"].weight.view(-1, 4).count_nonzero(1) == 2).all()


def llama():
    torch.manual_seed(0)
    sizes = {
        "hidden_size": 32,
        "intermediate_size": 64,
        "num_hidden_layers": 2,
        "num_attention_heads": 2,
    }
    return transformers.LlamaForCausalLM(
        transformers.LlamaConfig(vocab_size=language.ALPHABET, **sizes)
    )


@torch.no_grad()
def llama_loss(model):
    return model(input_ids=TOKENS[-200:], labels=TOKENS[-200:]).loss.item()


def assert_trained(model):
    assert llama_loss(model) < llama_loss(llama()) - 0.002
    constrained = [p for p in model.parameters() if hasattr(p, "manifold")]
    assert constrained
    assert max(map(orthogonality_error, constrained)) < 2e-6


def test_the_recipe_for_the_trainer_trains():
    llama().save_pretrained("pretrained")
    (snippet,) = (s for s in SNIPPETS if "llama" in s)
    assert_trained(run(snippet, folder="pretrained", texts=TEXTS)["llama"])


def test_the_trainer_prunes_the_adapters_of_a_peft_model():
    model = peft.get_peft_model(llama(), peft.LoraConfig(r=4, target_modules=["q_proj", "v_proj"]))
    layers = [module for module in model.modules() if hasattr(module, "lora_A")]
    for layer in layers:
        make_orthogonal(layer.lora_A.default)
    arguments = transformers.TrainingArguments("out", max_steps=30, report_to=[])
    options = {"penalty": Sparsity(0.5, steps=20), "optimizer_kwargs": {"exclude": "*lora_A*"}}
    StoRADARMTrainer(model, arguments, train_dataset=TEXTS, **options).train()
    assert_trained(model)
    assert all((layer.lora_B.default.weight == 0).float().mean() == 0.5 for layer in layers)


def test_the_subclass_that_an_earlier_manual_printed_still_works():
    class FinishingTrainer(transformers.Trainer):
        def _save_checkpoint(self, *args, **kwargs):
            with self.optimizer.optimizer.preview():
                super()._save_checkpoint(*args, **kwargs)

    arguments = transformers.TrainingArguments("out", max_steps=10, report_to=[], use_cpu=True)
    given = {"train_dataset": TEXTS, "optimizer_cls_and_kwargs": (StoRADARM, {"penalty": L1(1e-4)})}
    (trainer := FinishingTrainer(llama(), arguments, **given)).train()
    trainer.optimizer.optimizer.sparsify()
    saved = transformers.LlamaForCausalLM.from_pretrained("out/checkpoint-10")
    assert_identical(saved.state_dict(), trainer.model.state_dict())


def trained(model, steps, resume=None, rate=5e-5, **options):
    settings = {
        "warmup_steps": 10,
        "weight_decay": 0.1,
        "max_grad_norm": 1.0,
        "learning_rate": rate,
    }
    settings |= {
        "save_steps": 15 if steps < 100 else steps,
        "lr_scheduler_type": "cosine",
        "disable_tqdm": True,
    }
    arguments = transformers.TrainingArguments(
        "out", max_steps=steps, report_to=[], use_cpu=True, **settings
    )
    transformers.Trainer(model, arguments, train_dataset=TEXTS[:-200], **options).train(resume)
    return model


@pytest.mark.parametrize("route", ["optimizers", "optimizer_cls_and_kwargs"])
def test_the_trainer_resumes_bit_for_bit(route):
    results = []
    for resume in (None, "out/checkpoint-15"):
        model, options = llama(), {"penalty": L1(1e-5)}
        make_orthogonal(model.model.layers[0].mlp.up_proj)
        given = (
            (StoRADARM(model.parameters(), weight_decay=0.1, **options), None)
            if route == "optimizers"
            else (StoRADARM, options)
        )
        results.append(trained(model, 25, resume, **{route: given}).state_dict())
    assert_identical(*results)


@pytest.mark.quality
def test_the_defaults_match_tuned_adamw_on_a_llama():
    ours = llama_loss(trained(llama(), 200, optimizer_cls_and_kwargs=(StoRADARM, {})))
    low, best, high = (
        llama_loss(trained(llama(), 200, rate=rate)) for rate in (3e-3, 9e-3, 2.7e-2)
    )
    assert ours <= best < min(low, high)
