"""Three pretrained networks through Hugging Face's Trainer: adapt, train, resume, save, reload, merge and export to peft.

It prints how far each result's outputs lie from the trained network's. It needs the `adapter` extra, and downloads the
models.
"""

import multiprocessing
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import peft
import torch
import transformers

import torchmanifold_bayes as tmb


class Recipe(NamedTuple):
    pretrained: str
    kind: Any
    layers: list[str]
    train: list[str]


RECIPES = {
    "gpt2": Recipe("distilbert/distilgpt2", transformers.AutoModelForCausalLM, ["c_attn", "lm_head"], []),
    "bert": Recipe(
        "sentence-transformers/all-MiniLM-L6-v2",
        transformers.AutoModelForSequenceClassification,
        ["query", "value", "word_embeddings"],
        ["classifier"],
    ),
    "resnet": Recipe(
        "microsoft/resnet-50",
        transformers.AutoModelForImageClassification,
        ["layer.1.convolution"],
        ["classifier.1"],
    ),
}
STEPS, RANK = 4, 2


def rows(name):
    generator = torch.Generator().manual_seed(0)
    labels, tokens = torch.arange(16) % 2, torch.randint(1, 100, (16, 8), generator=generator)
    if name == "resnet":
        return {"pixel_values": torch.randn(16, 3, 64, 64, generator=generator), "labels": labels}
    return {"input_ids": tokens, "labels": tokens if name == "gpt2" else labels}


def base_of(name, source):
    return RECIPES[name].kind.from_pretrained(source)


@torch.no_grad()
def outputs(name, net):
    return net.eval()(**rows(name)).logits


def trained(name, source, folder, checkpoint=None):
    """The Trainer's defaults hold, its fused AdamW among them."""
    net = tmb.nn.adapt(base_of(name, source), RECIPES[name].layers, RANK, train=RECIPES[name].train)
    settings = {
        "max_steps": STEPS,
        "save_steps": STEPS // 2,
        "per_device_train_batch_size": 4,
        "learning_rate": 1e-3,
    }
    arguments = transformers.TrainingArguments(
        str(folder), use_cpu=True, report_to=[], disable_tqdm=True, **settings
    )
    transformers.Trainer(net, arguments, train_dataset=torch.utils.data.StackDataset(**rows(name))).train(
        checkpoint
    )
    return net


def reloaded(name, source, folder):
    return outputs(name, tmb.nn.load_adapter(base_of(name, source), folder)).numpy()


def round_trip(name, source, folder, in_new_process=True):
    """Each gap is the largest in a logit, over the largest logit."""
    net, checkpoint = trained(name, source, folder / "run"), folder / "run" / f"checkpoint-{STEPS // 2}"
    tmb.nn.save_adapter(net, folder / "adapter")
    tmb.nn.save_adapter(net, folder / "lora", format="peft")
    tmb.nn.freeze(net).save_pretrained(folder / "merged")
    found = {
        "untrained": outputs(name, base_of(name, source)),
        "resumed": outputs(name, trained(name, source, folder / "again", str(checkpoint))),
        "merged": outputs(name, base_of(name, folder / "merged")),
        "peft": outputs(name, peft.PeftModel.from_pretrained(base_of(name, source), folder / "lora")),
    }
    job = name, source, folder / "adapter"
    if in_new_process:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            found["reloaded"] = torch.from_numpy(pool.apply(reloaded, job))
    else:
        found["reloaded"] = torch.from_numpy(reloaded(*job))
    # A checkpoint holds the base under its own keys, so the plain architecture opens it too.
    plain, state = base_of(name, checkpoint).state_dict(), net.state_dict()
    assert all(torch.equal(plain[key], state[key]) for key in set(state) - set(tmb.nn.adapter_state(net)))
    expected = outputs(name, net)
    return {way: float((own - expected).abs().max() / expected.abs().max()) for way, own in found.items()}


if __name__ == "__main__":
    transformers.logging.set_verbosity_error()
    for name, recipe in RECIPES.items():
        with tempfile.TemporaryDirectory() as folder:
            gaps = round_trip(name, recipe.pretrained, Path(folder))
        print(recipe.pretrained, ", ".join(f"{way} {gap:.1e}" for way, gap in gaps.items()), flush=True)
