"""A model loader that puts the routed experts in the shared buffer.

Everything else stays with each server: attention, embeddings, shared experts, and the scales of FP8 experts, which
take 1/4096 of their bytes and which vLLM may cut into finer blocks in `tp`.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import cast

import torch
from torch import nn
from vllm.config import ModelConfig, VllmConfig
from vllm.config.load import LoadConfig
from vllm.distributed import get_ep_group
from vllm.model_executor.layers.fused_moe.routed_experts import RoutedExperts
from vllm.model_executor.model_loader.default_loader import DefaultModelLoader
from vllm.model_executor.model_loader.reload import record_metadata_for_reloading

from . import UnsupportedError, cpu
from .buffer import SharedBuffer, aligned, allocate, attach
from .mover import SCRATCH_PARTS
from .protocol import Settings

EXPERT_WEIGHTS = ("w13_weight", "w2_weight")

# These keep expert weights in the checkpoint's order or, on CPUs, in tiles that slicing leaves whole.
FP8_BACKENDS = ("TRITON", "BATCHED_TRITON")
UNQUANTIZED_BACKENDS = (*FP8_BACKENDS, "CPU")


@dataclass(frozen=True)
class Slot:
    layer: RoutedExperts
    name: str
    offset: int

    @property
    def weight(self) -> torch.Tensor:
        return cast(torch.Tensor, getattr(self.layer, self.name))


@dataclass(frozen=True)
class Placement:
    buffer: SharedBuffer
    slots: list[Slot]
    tile_rows: int
    """How many rows of an expert's matrix the kernel interleaves."""


# vLLM builds the loader, the connector and the worker separately, and a worker process has one model.
_placements: list[Placement] = []


def placement() -> Placement:
    if not _placements:
        raise UnsupportedError("the model was not loaded by moeshift's loader")
    return _placements[0]


class SharedExpertsLoader(DefaultModelLoader):
    def __init__(self, load_config: LoadConfig) -> None:
        # The parent class refuses a format that it does not know.
        load_config = copy.copy(load_config)
        load_config.load_format = "safetensors"
        super().__init__(load_config)

    def create_model(self, vllm_config: VllmConfig, model_config: ModelConfig, prefix: str = "") -> nn.Module:
        _check_config(vllm_config)
        with _without_expert_memory():
            model = super().create_model(vllm_config, model_config, prefix)
        layers = [module for module in model.modules() if isinstance(module, RoutedExperts)]
        _check_layers(layers)
        _placements.append(_place(layers, vllm_config))
        # A reload builds each layer again from this record, which must not have the placeholders' strides.
        record_metadata_for_reloading(model)
        return model

    def load_model(self, vllm_config: VllmConfig, model_config: ModelConfig, prefix: str = "") -> nn.Module:
        model: nn.Module = super().load_model(vllm_config, model_config, prefix)
        for slot in placement().slots:
            if placement().buffer.offset_of(slot.weight) != slot.offset or not slot.weight.is_contiguous():
                raise UnsupportedError(f"the expert back end took {slot.name} out of the shared buffer")
        return model


def _check_config(config: VllmConfig) -> None:
    features = {
        "speculative decoding": config.speculative_config,
        "LoRA": config.lora_config,
        "EPLB": config.parallel_config.enable_eplb,
        "an expert placement other than linear": config.parallel_config.expert_placement_strategy != "linear",
        "weights offloaded to the host": config.offload_config.uva.cpu_offload_gb
        or config.offload_config.prefetch.offload_group_size,
    }
    for feature, is_on in features.items():
        if is_on:
            raise UnsupportedError(f"the plugin cannot reshard with {feature}")


def _check_layers(layers: list[RoutedExperts]) -> None:
    if not layers:
        raise UnsupportedError("the model has no routed experts")
    for layer in layers:
        method = layer.quant_method
        backend, known = getattr(method, "unquantized_backend", None), list(UNQUANTIZED_BACKENDS)
        if getattr(method, "block_quant", False):
            backend, known = getattr(method, "fp8_backend", None), list(FP8_BACKENDS)
        if backend is None:
            raise UnsupportedError(f"the experts use {type(method).__name__}, and are not unquantized or block FP8")
        if backend.name not in known:
            raise UnsupportedError(f"the plugin does not know the {backend.name} expert back end; use triton")


@contextmanager
def _without_expert_memory() -> Iterator[None]:
    """Frees each stack of experts as soon as it is made, since the device has no room for a second copy."""

    def shrink(_module: nn.Module, name: str, parameter: nn.Parameter) -> None:
        if name in EXPERT_WEIGHTS:
            parameter.data = parameter.new_empty(1).expand(parameter.shape)

    with nn.modules.module.register_module_parameter_registration_hook(shrink):
        yield


def _place(layers: list[RoutedExperts], config: VllmConfig) -> Placement:
    assert config.kv_transfer_config is not None
    settings = cast(Settings, config.kv_transfer_config.kv_connector_extra_config)
    slots, sizes = [], []
    for layer in layers:
        for name in EXPERT_WEIGHTS:
            slots.append(Slot(layer, name, sum(sizes)))
            sizes.append(_slot_bytes(slots[-1], settings))
    device = slots[0].weight.device
    buffer = _share(sizes, config, settings, device)
    for slot in slots:
        weight = slot.weight
        weight.data = buffer.region(slot.offset, weight.nbytes).view(weight.dtype).view(weight.shape)
    config.cache_config.kv_cache_memory_bytes = buffer.kv_end - buffer.kv_start
    slices = 1 if "attachment" not in settings else settings["devices"]
    tile_rows = cpu.keep_experts_in_place(layers[0], slices) if device.type == "cpu" else 1
    return Placement(buffer, slots, tile_rows)


def _slot_bytes(slot: Slot, settings: Settings) -> int:
    """The same on every rank, and never less in `tp` than in `ep`. That is what lets a move work in place."""
    experts = slot.layer.global_num_experts
    most_in_ep = -(-experts // (settings["nodes"] * settings["devices"]))
    bytes_per_expert = slot.weight.nbytes // len(slot.weight)
    if "attachment" in settings:
        return aligned(most_in_ep * bytes_per_expert)
    return aligned(max(experts, most_in_ep * settings["devices"]) * bytes_per_expert)


def _share(sizes: list[int], config: VllmConfig, settings: Settings, device: torch.device) -> SharedBuffer:
    if "attachment" in settings:
        attachment = settings["attachment"]
        handle = attachment["handles"][get_ep_group().rank_in_group % settings["devices"]]
        return SharedBuffer(attach(handle, device), handle, sum(sizes), attachment["kvEnd"], attachment["scratchStart"])

    kv_bytes = config.cache_config.kv_cache_memory_bytes
    if not kv_bytes:
        raise UnsupportedError("resharding needs --kv-cache-memory-bytes")
    # A stage of a move is one stack of experts, or one layer's KV.
    stage_bytes = aligned(max(*sizes, kv_bytes // config.model_config.get_total_num_hidden_layers()))
    scratch_start = aligned(sum(sizes) + kv_bytes)
    data, handle = allocate(scratch_start + SCRATCH_PARTS * stage_bytes, device)
    return SharedBuffer(data, handle, sum(sizes), sum(sizes) + kv_bytes, scratch_start)
