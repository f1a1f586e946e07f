# Qwen3-30B-A3B on one node of four H100, under vLLM. It needs no RDMA and no volume: the pod downloads the model.
# It has not been run on GPUs: see docs/guides/serve-on-gpus.md.
apiVersion: moeshift.dev/v1alpha1
kind: GPUPool
metadata: { name: h100 }
spec:
  accelerator: H100
  devicesPerNode: 4
  tolerations:
    - { key: nvidia.com/gpu, operator: Exists }
---
apiVersion: moeshift.dev/v1alpha1
kind: MoEService
metadata: { name: qwen3-30b }
spec:
  pool: h100
  engine: vllm
  model:
    hub: { repository: Qwen/Qwen3-30B-A3B }
  layout: auto
  policy: { cooldown: 1m }
  engineArgs: [--max-model-len, "32768"]
  podTemplate:
    spec:
      containers:
        - name: agent
          resources:
            # Both layouts' weights are pinned in host memory, for which `moeshift estimate` asks for 195 GiB.
            requests: { cpu: "16", memory: 200Gi, ephemeral-storage: 80Gi }
            limits: { memory: 200Gi }
