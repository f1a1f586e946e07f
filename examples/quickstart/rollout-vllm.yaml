# `moeshift demo --engine vllm` runs this file in local mode, and checks the answers. vLLM's CPU attention has no
# heads narrower than 32, so the demo gives it a copy of the model whose heads are padded with zeros.
apiVersion: moeshift.dev/v1alpha1
kind: GPUPool
metadata:
  name: local
spec:
  accelerator: cpu
  devicesPerNode: 2
  maxNodes: 1
---
apiVersion: moeshift.dev/v1alpha1
kind: MoEService
metadata:
  name: demo
spec:
  pool: local
  model:
    path: ../collatz/model
  engine: vllm
  switchStrategy: reshard
  layout: auto
  engineArgs: [--dtype, float32, --enforce-eager, --kv-cache-memory-bytes, "268435456"]
  # The ranks of both layouts share this machine's cores.
  env:
    - { name: VLLM_CPU_OMP_THREADS_BIND, value: nobind }
    - { name: OMP_NUM_THREADS, value: "1" }
---
apiVersion: moeshift.dev/v1alpha1
kind: RolloutJob
metadata:
  name: step-1
spec:
  service: demo
  prompts:
    path: ../collatz/problems.jsonl
    field: question
  samplesPerPrompt: 4
  sampling:
    maxTokens: 768
    temperature: 1
    seed: 7
  output:
    path: ./out/collatz-vllm.jsonl
