# Qwen3-235B-A22B on two nodes of eight H200, under vLLM. Large batches run in ep over all 16 GPUs, small ones in tp on
# each node, and the layout that is not in use sleeps in host memory. It has not been run on GPUs: see docs/guides/serve-on-gpus.md.
apiVersion: moeshift.dev/v1alpha1
kind: GPUPool
metadata: { name: h200 }
spec:
  accelerator: H200
  devicesPerNode: 8
  nodeSelector: { nvidia.com/gpu.product: NVIDIA-H200 }
  tolerations:
    - { key: nvidia.com/gpu, operator: Exists }
---
apiVersion: moeshift.dev/v1alpha1
kind: MoEService
metadata: { name: qwen3-235b }
spec:
  pool: h200
  engine: vllm
  # A claim that both nodes can read, filled by `moeshift download Qwen/Qwen3-235B-A22B`.
  model: { claimName: models, path: Qwen3-235B-A22B }
  nodesPerUnit: 2
  layout: auto
  policy: { cooldown: 2m }
  tiers:
    - { name: interactive, timeToFirstToken: 1s, timePerToken: 30ms }
    - { name: batch }
  engineArgs: [--max-model-len, "32768"]
  env:
    # The InfiniBand adapters that NCCL may use; `ibv_devices` lists them.
    - { name: NCCL_IB_HCA, value: mlx5 }
    # Fail, where NCCL would fall back on TCP without a word.
    - { name: NCCL_NET, value: IB }
  podTemplate:
    spec:
      containers:
        - name: agent
          resources:
            # Both layouts' weights are pinned in host memory, in blocks that PyTorch rounds up to a power of two. That
            # is 1,042 GiB, and `moeshift estimate --engine vllm --nodes 2` asks for 1,226 GiB in all.
            requests: { cpu: "64", memory: 1300Gi }
            # The name depends on the cluster's RDMA device plugin.
            limits: { memory: 1300Gi, rdma/ib: "1" }
          # RDMA locks memory, and only root keeps an added capability.
          securityContext:
            runAsNonRoot: false
            runAsUser: 0
            capabilities: { add: [IPC_LOCK] }
