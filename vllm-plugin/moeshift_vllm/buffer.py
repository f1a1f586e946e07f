"""The memory of one device that the `ep` server and the `tp` server share.

It holds the routed experts, then the KV cache, then scratch space for moves. The `tp` worker allocates it, and the
`ep` worker of the same device maps it. Where the experts of `ep` are smaller, its KV cache begins earlier.
"""

import base64
import os
import pickle
from dataclasses import dataclass

import torch
from vllm.model_executor.model_loader.weight_cache.protocol import TensorEntry

ALIGNMENT = 4096


@dataclass(frozen=True)
class SharedBuffer:
    data: torch.Tensor
    """All of it, as bytes."""
    handle: str
    """What another process needs to map it."""
    kv_start: int
    kv_end: int
    scratch_start: int

    @property
    def scratch(self) -> torch.Tensor:
        return self.data[self.scratch_start :]

    def region(self, offset: int, size: int) -> torch.Tensor:
        """Bytes of the buffer with a storage of their own, since parts of vLLM look at a tensor's whole storage."""
        return torch.from_dlpack(self.data[offset : offset + size])

    def offset_of(self, tensor: torch.Tensor) -> int:
        return tensor.data_ptr() - self.data.data_ptr()


def aligned(size: int) -> int:
    return -(-size // ALIGNMENT) * ALIGNMENT


def allocate(size: int, device: torch.device) -> tuple[torch.Tensor, str]:
    """Returns the memory and its handle. This function and `attach` are all that differs between CPUs and GPUs."""
    if device.type == "cpu":
        # The file has no name, so its memory is freed with the last process that maps it, however that ends.
        path = f"/proc/{os.getpid()}/fd/{os.memfd_create('moeshift')}"
        os.truncate(path, size)
        return attach(path, device), path
    data = torch.empty(size, dtype=torch.uint8, device=device)
    return data, base64.b64encode(pickle.dumps(TensorEntry.from_tensor(data, "buffer"))).decode()


def attach(handle: str, device: torch.device) -> torch.Tensor:
    if device.type == "cpu":
        return torch.from_file(handle, shared=True, size=os.stat(handle).st_size, dtype=torch.uint8)
    entry: TensorEntry = pickle.loads(base64.b64decode(handle))
    return entry.rebuild(device.index)
