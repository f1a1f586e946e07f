"""quantize.py FOLDER TWIN: stores FOLDER's routed experts in block FP8, and in TWIN the values that they stand for."""

import json
import sys
from pathlib import Path

import torch
from safetensors.torch import load_file, save_file

BLOCK = 128

folder, twin = map(Path, sys.argv[1:])
tensors = {name: tensor.float() for name, tensor in load_file(folder / "model.safetensors").items()}
quantized = dict(tensors)
for name, weight in tensors.items():
    if ".experts." in name:
        blocks = weight.view(-1, BLOCK, weight.shape[1] // BLOCK, BLOCK)
        # Scales that differ by up to eight times make a misplaced one matter.
        scales = blocks.abs().amax((1, 3), keepdim=True) / 448
        scales *= 1 + 7 * torch.rand(scales.shape, generator=torch.Generator().manual_seed(len(quantized)))
        stored = (blocks / scales).to(torch.float8_e4m3fn)
        quantized[name] = stored.view(weight.shape)
        quantized[f"{name}_scale_inv"] = scales[:, 0, :, 0].contiguous()
        tensors[name] = (stored.float() * scales).view(weight.shape)
save_file(quantized, folder / "model.safetensors")
save_file(tensors, twin / "model.safetensors")

config = json.loads((folder / "config.json").read_text())
dense = [name.removesuffix(".weight") for name in tensors if ".experts." not in name]
config["quantization_config"] = {
    "quant_method": "fp8",
    "activation_scheme": "dynamic",
    "weight_block_size": [BLOCK, BLOCK],
    "modules_to_not_convert": dense,
}
(folder / "config.json").write_text(json.dumps(config))
