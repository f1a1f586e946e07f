"""Reads {folder, samples} from standard input. Prints Transformers' logprob of each output token, and the best one."""

import json
import sys

import torch
from transformers import AutoModelForCausalLM

job = json.load(sys.stdin)
model = AutoModelForCausalLM.from_pretrained(job["folder"], dtype=torch.float32, experts_implementation="eager")


def score(prompt, tokens):
    logprobs = model(torch.tensor([prompt + tokens])).logits[0, len(prompt) - 1 : -1].log_softmax(-1)
    return {"drawn": logprobs[range(len(tokens)), tokens].tolist(), "best": logprobs.amax(-1).tolist()}


with torch.no_grad():
    print(json.dumps([score(sample["prompt"], sample["tokens"]) for sample in job["samples"]]))
