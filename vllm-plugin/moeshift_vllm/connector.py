"""A KV connector that lets requests take their KV from one layout's server to the other's.

The server that pauses reports the blocks of the requests that it aborts. The move copies those into the first blocks
of the other server's cache. Each request is then sent there with its block numbers, and is scheduled as if it had
found all of its tokens but the last in an external cache.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import cast

import torch
from pydantic import TypeAdapter, ValidationError
from torch.overrides import TorchFunctionMode
from vllm.config import VllmConfig
from vllm.distributed.kv_transfer.kv_connector.v1.base import KVConnectorBase_V1, KVConnectorMetadata, KVConnectorRole
from vllm.forward_context import ForwardContext
from vllm.v1.core.block_pool import BlockPool
from vllm.v1.core.kv_cache_manager import KVCacheBlocks
from vllm.v1.core.sched.output import SchedulerOutput
from vllm.v1.kv_cache_interface import KVCacheConfig
from vllm.v1.request import Request, RequestStatus

from . import UnsupportedError, logger
from .buffer import SharedBuffer
from .loader import placement
from .moved_blocks import MovedBlocks
from .protocol import RequestBlocks, TransferParams

_params_schema = TypeAdapter(TransferParams)


@dataclass
class Step(KVConnectorMetadata):
    """What the scheduler tells the workers before a step."""

    aborted: dict[str, RequestBlocks] = field(default_factory=dict)
    sources: list[int] = field(default_factory=list)
    targets: list[int] = field(default_factory=list)


class _CacheInSharedBuffer(TorchFunctionMode):
    """vLLM allocates the whole KV cache with one call of `torch.zeros`. This answers it from the shared buffer."""

    def __init__(self, buffer: SharedBuffer) -> None:
        super().__init__()
        self._buffer = buffer

    def __torch_function__(  # type: ignore[explicit-any]
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        if func is not torch.zeros or kwargs.get("dtype") != torch.int8 or not isinstance(args[0], int):
            return func(*args, **kwargs)
        if self._buffer.kv_start + args[0] > self._buffer.scratch_start:
            raise UnsupportedError("the KV cache is larger than --kv-cache-memory-bytes")
        return self._buffer.region(self._buffer.kv_start, args[0]).view(torch.int8).zero_()


class ReshardConnector(KVConnectorBase_V1):
    def __init__(self, vllm_config: VllmConfig, role: KVConnectorRole, kv_cache_config: KVCacheConfig) -> None:
        super().__init__(vllm_config, role, kv_cache_config)
        if len(kv_cache_config.kv_cache_groups) != 1 or kv_cache_config.needs_kv_cache_zeroing:
            raise UnsupportedError("the plugin needs all layers to have one kind of KV cache")
        self.block_tokens: int = kv_cache_config.kv_cache_groups[0].kv_cache_spec.block_size
        self.caches: list[torch.Tensor] = []
        self.aborted: dict[str, RequestBlocks] = {}
        self._step = Step()
        self._local_tokens = 0

    # These methods run in the scheduler.

    def bind_gpu_block_pool(self, gpu_block_pool: BlockPool) -> None:
        self._moved = MovedBlocks(gpu_block_pool, self._vllm_config.parallel_config.data_parallel_index)

    def on_new_request(self, request: Request) -> None:
        if params := self._params_of(request):
            self._moved.arrive(request.request_id, params)

    def get_num_new_matched_tokens(self, request: Request, num_computed_tokens: int) -> tuple[int, bool]:
        self._local_tokens = num_computed_tokens
        moved = self._moved.lend(request.request_id)
        tokens = min(moved["tokens"], request.num_tokens - 1) if moved else 0
        return max(0, tokens - num_computed_tokens), False

    def update_state_after_alloc(self, request: Request, blocks: KVCacheBlocks, num_external_tokens: int) -> None:
        moved = self._moved.allocated(request.request_id)
        if not moved or num_external_tokens == 0:
            return
        own = blocks.get_block_ids()[0]
        first = self._local_tokens // self.block_tokens
        last = (self._local_tokens + num_external_tokens - 1) // self.block_tokens
        for index in range(first, last + 1):
            # A block that has left a sliding window is the null block.
            if own[index] not in (0, moved["blocks"][index]):
                self._step.sources.append(moved["blocks"][index])
                self._step.targets.append(own[index])

    def request_finished(self, request: Request, block_ids: list[int]) -> tuple[bool, None]:
        """The blocks are freed at once. They keep their contents, since a paused server schedules nothing."""
        held = self._moved.drop(request.request_id)
        tokens = request.num_computed_tokens - request.num_in_flight_tokens
        if tokens > 0:
            held = RequestBlocks(blocks=block_ids[: -(-tokens // self.block_tokens)], tokens=tokens)
        if held and request.status == RequestStatus.FINISHED_ABORTED and (params := self._params_of(request)):
            self._step.aborted[params["key"]] = held
        return False, None

    def build_connector_meta(self, scheduler_output: SchedulerOutput) -> Step:
        self._moved.end_step(made_progress=scheduler_output.total_num_scheduled_tokens > 0)
        step, self._step = self._step, Step()
        return step

    def has_pending_push_work(self) -> bool:
        """Keeps an idle engine stepping, so that a reservation expires before a pause needs all blocks free."""
        return self._moved.awaits_requests

    def reset_cache(self) -> bool:
        self._moved.pool_was_used = False
        return True

    def _params_of(self, request: Request) -> TransferParams | None:
        """An exception in a connector ends the engine, so a request with bad parameters is served without them."""
        if request.kv_transfer_params is None:
            return None
        try:
            params = _params_schema.validate_python(request.kv_transfer_params)
        except ValidationError:
            params = None
        if params and self._is_consistent(params):
            return params
        logger.warning("Ignoring the kv_transfer_params of request %s", request.request_id)
        return None

    def _is_consistent(self, params: TransferParams) -> bool:
        reservation, moved = params["reservation"], params.get("moved")
        ranks = min(len(reservation["blocks"]), len(reservation["requests"]))
        if ranks <= self._vllm_config.parallel_config.data_parallel_index:
            return False
        return not moved or (
            0 < moved["tokens"] <= len(moved["blocks"]) * self.block_tokens and min(moved["blocks"]) >= 0
        )

    # These methods run in the workers.

    def get_mem_pool_context(self) -> AbstractContextManager[object]:
        return _CacheInSharedBuffer(placement().buffer)

    def register_kv_caches(self, kv_caches: dict[str, torch.Tensor]) -> None:
        self.caches = sorted((cache.view(torch.uint8) for cache in kv_caches.values()), key=torch.Tensor.data_ptr)

    def start_load_kv(self, forward_context: ForwardContext, **kwargs: object) -> None:
        step = cast(Step, self._get_connector_metadata())
        # A pause aborts all requests in one step. What clients aborted before that is of no use.
        self.aborted = step.aborted or self.aborted
        if not step.sources:
            return
        scratch = placement().buffer.scratch
        sources, targets = torch.tensor([step.sources, step.targets], device=scratch.device)
        for cache in self.caches:
            # One request's target may be another's source, so all are read before any is written.
            pages = scratch[: len(sources) * cache[0].numel()].view(-1, *cache.shape[1:])
            cache.index_copy_(0, targets, torch.index_select(cache, 0, sources, out=pages))

    def wait_for_layer_load(self, layer_name: str) -> None:
        """`start_load_kv` has loaded every layer."""

    def save_kv_layer(self, layer_name: str, kv_layer: torch.Tensor, attn_metadata: object, **kwargs: object) -> None:
        """Nothing is saved during a step."""

    def wait_for_save(self) -> None:
        """Nothing is saved during a step."""
