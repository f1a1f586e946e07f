# `moeshift demo` runs this file in local mode, and checks the answers.
apiVersion: moeshift.dev/v1alpha1
kind: GPUPool
metadata:
  name: local
spec:
  accelerator: cpu
  devicesPerNode: 2
  maxNodes: 2
---
apiVersion: moeshift.dev/v1alpha1
kind: MoEService
metadata:
  name: demo
spec:
  pool: local
  model:
    path: ../collatz/model
  nodesPerUnit: 2
  layout: auto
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
    path: ./out/collatz.jsonl
