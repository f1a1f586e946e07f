"""Times a peer in its own process, with no server, as decode.ts times the built-in engine."""

import json
import os
import random
import sys
import time


def transformers(trial, dtype):
    import torch
    from transformers import AutoModelForCausalLM

    torch.set_num_threads(trial["cores"])
    model = AutoModelForCausalLM.from_pretrained(trial["modelPath"], dtype=getattr(torch, dtype))

    def generate(prompts, tokens):
        ids = torch.tensor(prompts)
        with torch.inference_mode():
            model.generate(
                ids, attention_mask=torch.ones_like(ids), do_sample=False, min_new_tokens=tokens, max_new_tokens=tokens
            )

    return generate


def vllm(trial, dtype, eager):
    os.environ.update(
        VLLM_CPU_OMP_THREADS_BIND=",".join(map(str, sorted(os.sched_getaffinity(0)))),
        VLLM_ENABLE_V1_MULTIPROCESSING="0",
        VLLM_HOST_IP="127.0.0.1",
        GLOO_SOCKET_IFNAME="lo",
    )
    from vllm import LLM, SamplingParams

    engine = LLM(
        trial["modelPath"],
        dtype=dtype,
        enforce_eager=eager,
        enable_prefix_caching=False,
        max_model_len=4096,
        kv_cache_memory_bytes=2**29,
    )

    def generate(prompts, tokens):
        sampling = SamplingParams(temperature=0, max_tokens=tokens, ignore_eos=True, detokenize=False)
        engine.generate([{"prompt_token_ids": ids} for ids in prompts], sampling, use_tqdm=False)

    return generate


def time_ms(generate, load):
    def seconds(tokens):
        prompts = [random.choices(range(3, 8192), k=load["promptTokens"]) for _ in range(load["batch"])]
        start = time.perf_counter()
        generate(prompts, tokens)
        return time.perf_counter() - start

    first, steps = seconds(1), load["steps"]
    return 1000 * ((seconds(1 + steps) - first) / steps if steps else first)


if __name__ == "__main__":
    (peer, dtype), trial = sys.argv[1].split(":"), json.loads(sys.argv[2])
    random.seed(0)
    generate = transformers(trial, dtype) if peer == "transformers" else vllm(trial, dtype, peer == "vllm-eager")
    # The first turn warms up.
    turns = range(1 + trial["repeats"])
    print("times", json.dumps([[time_ms(generate, load) for _ in turns][1:] for load in trial["loads"]]))
