"""What vLLM's CPU build lacks for expert parallelism, latent attention, seeds, reloading weights and resharding.

No extension point reaches these classes, so their methods are replaced in the running process.
"""

from collections.abc import Callable
from typing import TypedDict, Unpack, cast

import torch
import torch.distributed as dist
from vllm.distributed.device_communicators.cpu_communicator import CpuCommunicator
from vllm.model_executor.layers.fused_moe.experts.cpu_moe import CPUUnquantizedExperts
from vllm.model_executor.layers.fused_moe.routed_experts import RoutedExperts
from vllm.model_executor.layers.fused_moe.unquantized_fused_moe_method import UnquantizedFusedMoEMethod
from vllm.model_executor.layers.rotary_embedding.base import RotaryEmbedding
from vllm.v1.worker.cpu_model_runner import CPUModelRunner

# The kernels of these instruction sets interleave the rows of a matrix in tiles of 16.
TILE_ROWS = {"vec": 16, "amx": 16}

_stock_apply = CPUUnquantizedExperts.apply
_stock_pack = CPUUnquantizedExperts.process_weights_after_loading
_stock_rotate = RotaryEmbedding.forward_cpu
_stock_setup_kernel = UnquantizedFusedMoEMethod._setup_kernel


class _Batch(TypedDict):
    """Those arguments of `CPUUnquantizedExperts.apply` that are used here. The others are passed on."""

    output: torch.Tensor
    hidden_states: torch.Tensor
    w1: torch.Tensor
    w2: torch.Tensor
    topk_weights: torch.Tensor
    topk_ids: torch.Tensor
    expert_map: torch.Tensor | None


def mend() -> None:
    _replace(CpuCommunicator, "all_gatherv", _all_gatherv)
    _replace(CpuCommunicator, "reduce_scatterv", _reduce_scatterv)
    _replace(CPUUnquantizedExperts, "apply", _apply_local_experts)
    _replace(UnquantizedFusedMoEMethod, "_setup_kernel", _setup_kernel)
    _replace(RotaryEmbedding, "forward_cpu", _rotate)
    for step in ("_sample", "_bookkeeping_sync"):
        _hide_unused_generators(step)


def keep_experts_in_place(layer: RoutedExperts, slices: int) -> int:
    """Stops the kernel from moving experts out of the shared buffer. Returns the rows in one of its tiles.

    The kernel pads a slice that is not a multiple of 32 wide, and the layouts would then hold different bytes. Such
    experts stay in the checkpoint's order, and plain PyTorch multiplies them.
    """
    kernel = getattr(layer.quant_method, "experts_cls", None)
    if not isinstance(kernel, type) or not issubclass(kernel, CPUUnquantizedExperts):
        return 1
    if kernel.isa in TILE_ROWS and layer.moe_config.intermediate_size_per_partition % (32 * slices) == 0:
        _replace(kernel, "process_weights_after_loading", _pack_in_place)
        return TILE_ROWS[kernel.isa]
    _replace(kernel, "process_weights_after_loading", lambda _kernel, _layer: None)
    _replace(kernel, "apply", _apply_unpacked)
    return 1


def _replace(owner: type, name: str, method: object) -> None:
    setattr(owner, name, method)


def _all_gatherv(
    self: CpuCommunicator, input_: torch.Tensor | list[torch.Tensor], dim: int = 0, sizes: list[int] | None = None
) -> torch.Tensor | list[torch.Tensor]:
    """Gloo gathers only equal parts, so each rank sends its rows to every rank in an all-to-all."""
    if isinstance(input_, list):
        return [cast(torch.Tensor, _all_gatherv(self, one, dim, sizes)) for one in input_]
    rows = input_.movedim(dim, 0)
    sizes = sizes or [len(rows)] * self.world_size
    gathered = rows.new_empty(sum(sizes), *rows.shape[1:])
    copies = torch.cat([rows] * self.world_size)
    dist.all_to_all_single(gathered, copies, sizes, [len(rows)] * self.world_size, group=self.device_group)
    return gathered.movedim(0, dim)


def _reduce_scatterv(
    self: CpuCommunicator, input_: torch.Tensor, dim: int = -1, sizes: list[int] | None = None
) -> torch.Tensor:
    rows = input_.movedim(dim, 0).contiguous()
    sizes = sizes or [len(rows) // self.world_size] * self.world_size
    mine = sizes[self.rank_in_group]
    terms = rows.new_empty(self.world_size * mine, *rows.shape[1:])
    dist.all_to_all_single(terms, rows, [mine] * self.world_size, sizes, group=self.device_group)
    return terms.view(self.world_size, mine, *rows.shape[1:]).sum(0).movedim(0, dim)


def _apply_local_experts(self: CPUUnquantizedExperts, **batch: Unpack[_Batch]) -> None:
    """The kernel ignores `expert_map`, so it is given one row for each pair of a token and an expert of this rank."""
    stock = cast(Callable[..., None], _stock_apply)  # type: ignore[explicit-any]
    if batch["expert_map"] is None:
        stock(self, **batch)
        return
    local_ids = batch["expert_map"][batch["topk_ids"].long()]
    tokens, choices = (local_ids >= 0).nonzero(as_tuple=True)
    output = batch["output"]
    rows = batch["hidden_states"][tokens]
    results = torch.empty_like(rows)
    if len(tokens) > 0:
        pairs = {
            "output": results,
            "hidden_states": rows,
            "topk_ids": local_ids[tokens, choices, None].to(batch["topk_ids"].dtype),
            "topk_weights": batch["topk_weights"][tokens, choices, None],
        }
        stock(self, **{**batch, **pairs})
    output.copy_(torch.zeros_like(output, dtype=torch.float32).index_add_(0, tokens, results.float()))


def _apply_unpacked(_self: CPUUnquantizedExperts, **batch: Unpack[_Batch]) -> None:
    """SwiGLU experts, which all the model families that can be resharded have."""
    ids = batch["topk_ids"].long()
    local_ids = ids if batch["expert_map"] is None else batch["expert_map"][ids]
    total = torch.zeros_like(batch["output"], dtype=torch.float32)
    for expert in local_ids[local_ids >= 0].unique():
        tokens, choices = (local_ids == expert).nonzero(as_tuple=True)
        gate, up = (batch["hidden_states"][tokens] @ batch["w1"][expert].T).chunk(2, dim=-1)
        results = (torch.nn.functional.silu(gate) * up) @ batch["w2"][expert].T
        total.index_add_(0, tokens, results.float() * batch["topk_weights"][tokens, choices, None])
    batch["output"].copy_(total)


def _rotate(
    self: RotaryEmbedding, positions: torch.Tensor, query: torch.Tensor, key: torch.Tensor | None = None
) -> tuple[torch.Tensor, torch.Tensor | None]:
    """The kernel gives wrong results for the interleaved rotation of latent attention, and PyTorch's code does not."""
    rotate = _stock_rotate if self.is_neox_style else RotaryEmbedding.forward_native
    return rotate(self, positions, query, key)


def _hide_unused_generators(method: str) -> None:
    """A seeded request samples a token after each chunk of its prefill, which vLLM discards.

    It then winds the request's generator back, and that raises on CPUs. So such a request does not use its generator.
    """
    stock = getattr(CPUModelRunner, method)

    def call(self: CPUModelRunner, *args: object, **kwargs: object) -> object:
        generators = self.input_batch.generators
        hidden = {row: generators.pop(row) for row in list(generators) if self.discard_request_mask.np[row]}
        try:
            return stock(self, *args, **kwargs)
        finally:
            generators.update(hidden)

    _replace(CPUModelRunner, method, call)


def _setup_kernel(self: UnquantizedFusedMoEMethod, layer: RoutedExperts, w13: torch.Tensor, w2: torch.Tensor) -> None:
    """vLLM packs the experts only at the first load, so after a reload the kernel would read them in a wrong order."""
    kernel = self.moe_kernel
    _stock_setup_kernel(self, layer, w13, w2)
    if kernel is not None:
        kernel.fused_experts.process_weights_after_loading(layer)


def _pack_in_place(self: CPUUnquantizedExperts, layer: RoutedExperts) -> None:
    homes = {name: layer.get_parameter(name).data for name in ("w13_weight", "w2_weight")}
    _stock_pack(self, layer)
    for name, home in homes.items():
        packed = layer.get_parameter(name)
        packed.data = home.copy_(packed.data)
