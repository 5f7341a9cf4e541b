"""An adapter's training step beside peft's LoRA, in time and peak memory, on transformers of random weights."""

import json
import sys

import peft
import torch
import transformers

import torchmanifold_bayes as tmb

from .report import in_fresh_process, median_times, print_result

RANK, BATCH, TOKENS = 8, 16, 32
NETWORKS = {
    "MiniLM's shape": (
        lambda: transformers.BertModel(
            transformers.BertConfig(hidden_size=384, num_hidden_layers=6, intermediate_size=1536)
        ),
        ["query", "value"],
    ),
    "DistilGPT2's shape": (lambda: transformers.GPT2Model(transformers.GPT2Config(n_layer=6)), ["c_attn"]),
}


def training_step(name, kind):
    make, layers = NETWORKS[name]
    config = peft.LoraConfig(r=RANK, target_modules=layers, fan_in_fan_out="c_attn" in layers)
    net = peft.get_peft_model(make(), config) if kind == "LoRA" else tmb.nn.adapt(make(), layers, RANK)
    optimizer = torch.optim.AdamW([p for p in net.parameters() if p.requires_grad])
    tokens = torch.randint(1, 1000, (BATCH, TOKENS))

    def step():
        optimizer.zero_grad()
        net(input_ids=tokens).last_hidden_state[..., 0].square().mean().backward()
        optimizer.step()

    return step


def rows():
    for name in NETWORKS:
        kinds = "LoRA", "adapt"
        peaks = [in_fresh_process(__spec__.name, json.dumps([name, kind]))["peak_mb"] for kind in kinds]
        times = list(median_times({kind: training_step(name, kind) for kind in kinds}, 9).values())
        yield [name, *(text for a, b in (times, peaks) for text in (f"{a:.0f}", f"{b:.0f}", f"{b / a:.2f}"))]


if __name__ == "__main__":
    step = training_step(*json.loads(sys.argv[-1]))
    for _ in range(3):
        step()
    print_result({})
