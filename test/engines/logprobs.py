"""Reads a list of {folder, sequences} from standard input, and prints what Transformers makes of each folder."""

import json
import sys

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer


def score(folder, sequences):
    # The default, grouped product takes only expert widths that are multiples of 16 bytes.
    model, loading = AutoModelForCausalLM.from_pretrained(
        folder, dtype=torch.float32, experts_implementation="eager", output_loading_info=True
    )
    AutoTokenizer.from_pretrained(folder)
    with torch.no_grad():
        logprobs = [model(torch.tensor([ids])).logits[0, -1].log_softmax(-1).tolist() for ids in sequences]
    return {"complaints": [str(item) for items in loading.values() for item in items], "logprobs": logprobs}


print(json.dumps([score(**job) for job in json.load(sys.stdin)]))
