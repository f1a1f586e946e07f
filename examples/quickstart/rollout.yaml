# `npm run demo` makes the model and applies this file in local mode.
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
    path: ./models/demo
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
    path: ./prompts.jsonl
    field: question
  samplesPerPrompt: 8
  sampling:
    maxTokens: 2048
    temperature: 1
    seed: 7
  output:
    path: ./out/step-1.jsonl
