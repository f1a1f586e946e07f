"""The serving side of an RL loop: sample, then serve the next checkpoint.

    pip install openai
    moeshift make-model examples/rl/models/step-0 --seed 0
    moeshift make-model examples/rl/models/step-1 --seed 1
    moeshift up -f examples/rl/service.yaml --port 8000 &
    python examples/rl/loop.py examples/rl/models/step-1

The two random models stand in for a trainer's checkpoints.
"""

import os
import sys

from openai import OpenAI

URL = os.environ.get("MOESHIFT_URL", "http://127.0.0.1:8000")
# A control key also opens the API, so one client does for both.
client = OpenAI(base_url=f"{URL}/v1", api_key=os.environ.get("MOESHIFT_KEY", "unused"))
model = client.models.list().data[0].id


def control(path: str, **body: str) -> object:
    return client.post(URL + path, body=body, cast_to=object)


def rollout() -> None:
    completion = client.completions.create(
        model=model,
        prompt=["2 + 2 =", "The capital of France is"],
        n=2,
        max_tokens=8,
        seed=7,
        logprobs=0,
        extra_body={"return_token_ids": True},
    )
    for choice in completion.choices:
        logprob = sum(choice.logprobs.token_logprobs)
        print(f"weights {choice.weight_version}: {choice.token_ids}, logprob {logprob:.2f}")


rollout()
for folder in sys.argv[1:]:
    # Running requests finish on the old weights. Without the pause, they would go on with the new ones.
    control("/pause?mode=wait")
    try:
        version = os.path.basename(folder)
        control("/update_weights_from_disk", model_path=os.path.abspath(folder), weight_version=version)
    finally:
        control("/resume")
    rollout()
