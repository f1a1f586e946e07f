# DeepSeek-V3 on two nodes of eight H200, under SGLang with DeepEP. It switches by surge, on two more nodes, so the
# KV cache gives up no memory to a sleeping layout. It has not been run on GPUs: see docs/guides/serve-on-gpus.md.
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
metadata: { name: deepseek-v3 }
spec:
  pool: h200
  engine: sglang
  # A claim that all nodes can read, filled by `moeshift download deepseek-ai/DeepSeek-V3`.
  model: { claimName: models, path: DeepSeek-V3 }
  nodesPerUnit: 2
  # Change this to tp, and the unit moves there while it serves.
  layout: ep
  switchStrategy: surge
  engineStartTimeout: 45m
  engineArgs: [--trust-remote-code, --context-length, "65536"]
  # With DeepEP the agent keeps a rank's decode batch to the 128 tokens that its low-latency dispatch takes.
  layoutArgs:
    ep: [--moe-a2a-backend, deepep, --deepep-mode, auto, --enable-dp-lm-head, --moe-dense-tp-size, "1"]
  env:
    # The InfiniBand adapters that NCCL may use; `ibv_devices` lists them.
    - { name: NCCL_IB_HCA, value: mlx5 }
    # Fail, where NCCL would fall back on TCP without a word.
    - { name: NCCL_NET, value: IB }
    # DeepEP runs over NVSHMEM, which finds its peers through this interface.
    - { name: NVSHMEM_BOOTSTRAP_UID_SOCK_IFNAME, value: eth0 }
  podTemplate:
    spec:
      containers:
        - name: agent
          resources:
            requests: { cpu: "64", memory: 500Gi }
            # The name depends on the cluster's RDMA device plugin.
            limits: { rdma/ib: "1" }
          # RDMA locks memory, and only root keeps an added capability.
          securityContext:
            runAsNonRoot: false
            runAsUser: 0
            capabilities: { add: [IPC_LOCK] }
