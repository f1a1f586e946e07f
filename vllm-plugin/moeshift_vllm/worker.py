"""The methods that the agent calls through `/collective_rpc`. vLLM mixes `WorkerExtension` into its worker class."""

import hashlib
import json
import re
from collections.abc import Callable
from typing import cast

import torch
import torch.distributed as dist
from vllm.distributed import get_ep_group
from vllm.distributed.kv_transfer import get_kv_transfer_group
from vllm.v1.worker.gpu_worker import Worker

from . import UnsupportedError, logger
from .connector import ReshardConnector
from .loader import SharedExpertsLoader, Slot, placement
from .mover import SCRATCH_PARTS, Mover
from .protocol import ExpertTensor, KvDescription, RankDescription

Replies = list[dict[str, object]]

ROUTED_EXPERT_WEIGHT = re.compile(r"\.experts\.(\d+\.\w+\.weight|gate_up_proj|down_proj)$")

CHECKSUM_WORDS = 2**22


class WorkerExtension:
    def moeshift_describe(self) -> Replies:
        return _on_every_rank(lambda: _describe(cast(Worker, self)))

    def moeshift_checksum(self) -> Replies:
        """A checksum of each stack of experts, as this server's own parameters see it."""
        return _on_every_rank(lambda: [_checksum(slot.weight) for slot in placement().slots])

    def moeshift_aborted(self) -> Replies:
        """The blocks of the requests that the last pause aborted, by their keys."""

        def take() -> object:
            aborted, _connector().aborted = _connector().aborted, {}
            return aborted

        return _on_every_rank(take)

    def moeshift_move(self, move: str) -> Replies:
        def run() -> None:
            buffer = placement().buffer
            Mover(buffer.data, buffer.scratch, get_ep_group().device_group).run(json.loads(move))

        return _on_every_rank(run)

    def moeshift_reload_own_weights(self, path: str) -> Replies:
        """Reads all of a checkpoint but the routed experts. The shared buffer is undefined afterwards."""
        worker = cast(Worker, self)

        def reload() -> None:
            worker.model_config.model, worker.model_config.model_weights = path, ""
            weights = SharedExpertsLoader(worker.load_config).get_all_weights(worker.model_config, worker.get_model())
            worker.reload_weights(weights_iterator=(one for one in weights if not ROUTED_EXPERT_WEIGHT.search(one[0])))
            # The other server writes to the same memory next, from a process whose streams do not wait for these.
            worker.synchronize_device()

        return _on_every_rank(reload)


def _on_every_rank(work: Callable[[], object]) -> Replies:
    """Every rank's result or error. vLLM relays only one data-parallel rank's reply, and an exception ends it."""
    reply: dict[str, object]
    try:
        reply = {"value": work()}
    except Exception as error:
        logger.exception("A call from the agent failed")
        reply = {"error": f"{type(error).__name__}: {error}"}
    group = get_ep_group()
    replies: Replies = [{} for _ in range(group.world_size)]
    dist.all_gather_object(replies, reply, group=group.cpu_group)
    return replies if group.is_first_rank else []


def _connector() -> ReshardConnector:
    return cast(ReshardConnector, get_kv_transfer_group())


def _describe(worker: Worker) -> RankDescription:
    buffer, slots = placement().buffer, placement().slots
    layer, caches = slots[0].layer, _connector().caches
    held = range(layer.global_num_experts) if layer.expert_map is None else (layer.expert_map >= 0).nonzero()
    first = caches[0]
    if first.dim() != 4 or first.shape[2] != _connector().block_tokens or first.stride(3) != 1:
        raise UnsupportedError(f"the attention back end has a KV cache of an unknown shape, {list(first.shape)}")
    if not buffer.kv_start <= buffer.offset_of(first) < buffer.kv_end:
        raise UnsupportedError("vLLM allocated the KV cache outside the shared buffer")
    return RankDescription(
        handle=buffer.handle,
        experts=[int(held[0]), int(held[-1]) + 1],
        tensors=[_describe_slot(slot) for slot in slots],
        kv=KvDescription(
            offsets=[buffer.offset_of(cache) for cache in caches],
            shape=list(first.shape),
            strides=list(first.stride()),
            modelHeads=worker.model_config.get_total_num_kv_heads() if not worker.model_config.use_mla else 1,
            format=f"{worker.cache_config.cache_dtype} {worker.cache_config.kv_cache_layout}",
        ),
        kvEnd=buffer.kv_start + first.untyped_storage().nbytes(),
        scratchStart=buffer.scratch_start,
        stageBytes=len(buffer.scratch) // SCRATCH_PARTS,
    )


def _describe_slot(slot: Slot) -> ExpertTensor:
    _, rows, columns = slot.weight.shape
    item_bytes, tile_rows = slot.weight.element_size(), placement().tile_rows
    if slot.name == "w13_weight":
        # The rows of the gate projection, and then those of the up projection.
        return ExpertTensor(offset=slot.offset, groups=2, inner=rows // 2, unit=columns * item_bytes)
    return ExpertTensor(offset=slot.offset, groups=rows // tile_rows, inner=columns, unit=tile_rows * item_bytes)


def _checksum(tensor: torch.Tensor) -> str:
    """It is computed on the device, and weighs each word by its position so that it sees words change places."""
    words = tensor.detach().view(-1).view(torch.int32)
    factors = torch.arange(1, 2 * min(len(words), CHECKSUM_WORDS), 2, device=words.device)
    sums = torch.stack([(chunk * factors[: len(chunk)]).sum() for chunk in words.split(CHECKSUM_WORDS)])
    return hashlib.sha256(repr(sums.tolist()).encode()).hexdigest()[:16]
