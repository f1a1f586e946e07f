# An MoE model from a volume, behind API keys. It expects the claim `models`, and the Secret that this makes:
#   kubectl create secret generic chat-keys --from-literal api=KEY --from-literal control=ANOTHER_KEY
apiVersion: moeshift.dev/v1alpha1
kind: GPUPool
metadata:
  name: serving
spec:
  accelerator: cpu
  devicesPerNode: 2
  nodeSelector: { moeshift.dev/pool: serving }
---
apiVersion: moeshift.dev/v1alpha1
kind: MoEService
metadata:
  name: chat
spec:
  pool: serving
  nodesPerUnit: 2
  model: { claimName: models, path: qwen3-moe }
  tiers:
    - { name: interactive, timeToFirstToken: 2s, timePerToken: 100ms }
    - { name: batch }
  gateway:
    apiKeysSecret: { name: chat-keys, key: api }
    controlKeySecret: { name: chat-keys, key: control }
