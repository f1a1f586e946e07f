# A small model from the Hugging Face Hub on two CPU nodes. It needs no GPU and no volume.
apiVersion: moeshift.dev/v1alpha1
kind: GPUPool
metadata:
  name: cpu
spec:
  accelerator: cpu
  devicesPerNode: 2
  maxNodes: 2
  memoryPerDevice: 2Gi
---
apiVersion: moeshift.dev/v1alpha1
kind: MoEService
metadata:
  name: demo
spec:
  pool: cpu
  nodesPerUnit: 2
  model:
    hub: { repository: Qwen/Qwen3-0.6B }
