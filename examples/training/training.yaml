# The demo model gives up on about half of its answers. This job teaches it to finish them.
#   moeshift up -f examples/training/training.yaml --port 0 --exit-when-done
apiVersion: moeshift.dev/v1alpha1
kind: GPUPool
metadata:
  name: local
spec:
  accelerator: cpu
  devicesPerNode: 1
  maxNodes: 2 # one serves and one trains
---
apiVersion: moeshift.dev/v1alpha1
kind: MoEService
metadata:
  name: demo
spec:
  pool: local
  model:
    path: ../collatz/model
  nodesPerUnit: 1
  layout: tp
---
apiVersion: moeshift.dev/v1alpha1
kind: TrainingJob
metadata:
  name: collatz
spec:
  service: demo
  prompts:
    path: ../collatz/problems.jsonl
    field: question
  reward:
    exactMatch:
      field: answer
  steps: 12
  promptsPerStep: 14
  samplesPerPrompt: 8
  sampling:
    maxTokens: 640
    seed: 7
  optimizer:
    learningRate: 0.0004
  checkpoints:
    path: ./out/checkpoints
    every: 4
