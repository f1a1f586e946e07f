apiVersion: moeshift.dev/v1alpha1
kind: GPUPool
metadata: { name: local }
spec: { accelerator: cpu, devicesPerNode: 2, maxNodes: 2 }
---
apiVersion: moeshift.dev/v1alpha1
kind: MoEService
metadata: { name: policy }
spec:
  pool: local
  model: { path: ./models/step-0 }
  nodesPerUnit: 2
