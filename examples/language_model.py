"""Fine-tune distilgpt2 under Hugging Face's Trainer, with a sparse prior on the change of weights.

The text is the reference manual that ships with Python. Needs `pip install ".[transformers]"`.
"""

import argparse
import math
import resource
import tempfile
import time
from pydoc_data.topics import topics

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

from torch_spla import L1, SPLASampler, iter_predictions

LENGTH, BATCH, HELD_OUT, DRAWS = 64, 4, 24, 6


def load_text(name):
    """Blocks of tokens. Whole topics are held out, as the manual repeats itself within them."""
    tokenizer, seen, parts = (
        AutoTokenizer.from_pretrained(name, model_max_length=10**6),
        set(),
        ([], []),
    )
    for number, topic in enumerate(sorted(topics)):
        fresh = [text for text in topics[topic].split("\n\n") if text not in seen]
        seen.update(fresh)
        for text in fresh:
            parts[number % 8 == 0].extend(tokenizer(" ".join(text.split()) + "\n")["input_ids"])
    training, held_out = (
        torch.tensor(p[: len(p) // LENGTH * LENGTH]).view(-1, LENGTH) for p in parts
    )
    return training, held_out[:: max(len(held_out) // HELD_OUT, 1)][:HELD_OUT]


def load_model(name):
    return AutoModelForCausalLM.from_pretrained(name, attn_pdrop=0, embd_pdrop=0, resid_pdrop=0)


def train(model, blocks, steps, optimizer=None, **settings):
    with tempfile.TemporaryDirectory() as folder:
        arguments = TrainingArguments(
            folder,
            max_steps=steps,
            per_device_train_batch_size=BATCH,
            save_strategy="no",
            report_to=[],
            dataloader_pin_memory=False,
            **settings,
        )
        rows = [{"input_ids": block, "labels": block} for block in blocks]
        Trainer(model, arguments, train_dataset=rows, optimizers=(optimizer, None)).train()


def token_log_probs(output, blocks):
    return (
        output.logits[:, :-1]
        .log_softmax(-1)
        .gather(2, blocks[:, 1:, None].to(output.logits.device))
    )


@torch.no_grad()
def held_out_loss(model, blocks):
    return -token_log_probs(model.eval()(blocks.to(model.device)), blocks).mean().item()


def sampled(model, training, held_out, options):
    tokens, warmup = training[:, 1:].numel(), 2 * options.steps // 5
    sampler = SPLASampler(
        model.named_parameters(),
        num_data=tokens,
        warmup_steps=warmup,
        seed=0,
    )
    for name, p in model.named_parameters():
        sampler.register(L1(1 / options.scale, center=p.detach().clone()), name)
    with tempfile.TemporaryDirectory() as folder:
        collector = sampler.collect(
            model, thin=max((options.steps - warmup) // DRAWS, 1), folder=folder
        )
        # The Trainer would clip the gradients, and let the step decay to nothing.
        train(
            model, training, options.steps, sampler, max_grad_norm=0, lr_scheduler_type="constant"
        )
        posterior = collector.posterior()
        each = iter_predictions(
            model,
            posterior,
            input_ids=held_out.to(model.device),
            transform=lambda output: token_log_probs(output, held_out),
        )
        return math.log(posterior.num_draws) - torch.stack(list(each)).logsumexp(0).mean().item()


def by_adamw(model, training, held_out, options):
    train(model, training, options.steps)
    return held_out_loss(model, held_out)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2")
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--scale", type=float, default=1e-3, help="the prior's mean |change|")
    options = parser.parse_args(argv)
    training, held_out = load_text(options.model)
    results = {"pretrained": held_out_loss(load_model(options.model), held_out)}
    print(f"pretrained: held-out loss {results['pretrained']:.3f}")
    for name, method in (("SPLASampler", sampled), ("AdamW", by_adamw)):
        began = time.perf_counter()
        results[name] = method(load_model(options.model), training, held_out, options)
        print(f"{name}: held-out loss {results[name]:.3f}, in {time.perf_counter() - began:.0f} s")
    print(f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB")
    return results


if __name__ == "__main__":
    main()
