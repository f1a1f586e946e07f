"""A vLLM plugin for tests. It kills processes at chosen points of a switch, and emulates the GPUs' FP8 kernel."""

import functools
import os
import signal
from pathlib import Path


def register():
    if "TEST_FAULTS" in os.environ:
        add_faults(Path(os.environ["TEST_FAULTS"]))
    if "TEST_FP8" in os.environ:
        emulate_fp8()


def add_faults(folder):
    from moeshift_vllm.connector import ReshardConnector
    from moeshift_vllm.mover import Mover
    from moeshift_vllm.worker import WorkerExtension

    def kill_after(owner, method, phase):
        """A file named after the phase holds the id of the process to kill, or nothing for this worker."""
        stock = getattr(owner, method)

        @functools.wraps(stock)
        def call(*args, **kwargs):
            result = stock(*args, **kwargs)
            try:
                victim = (folder / phase).rename(folder / f"{phase}.done").read_text()
            except FileNotFoundError:
                return result
            os.kill(int(victim or os.getpid()), signal.SIGKILL)
            return result

        setattr(owner, method, call)

    kill_after(WorkerExtension, "moeshift_aborted", "paused")
    kill_after(Mover, "_finish", "moving")

    stock_allocated = ReshardConnector.get_num_new_matched_tokens

    def arrive(self, request, computed):
        result = stock_allocated(self, request, computed)
        if result[0] > 0:
            self.kv_arrived()
        return result

    ReshardConnector.kv_arrived = lambda _self: None
    ReshardConnector.get_num_new_matched_tokens = arrive
    kill_after(ReshardConnector, "kv_arrived", "resumed")

    if (folder / "skip-last-stage").exists():
        run = Mover.run
        Mover.run = lambda self, move: run(self, {**move, "stages": move["stages"][:-1]})

    if (folder / "skip-kv").exists():
        start = Mover._start
        Mover._start = lambda self, stage, copies, *scratch: start(
            self, stage, [copy for copy in copies if "blocks" not in copy["source"]["view"]], *scratch
        )


def emulate_fp8():
    """vLLM's own FP8 method creates, shards and loads the weights as for Triton. Only the product is PyTorch's."""
    import torch
    from moeshift_vllm import cpu
    from vllm.model_executor.layers.fused_moe.experts.cpu_moe import CPUExpertsFp8
    from vllm.model_executor.layers.fused_moe.oracle.fp8 import Fp8MoeBackend
    from vllm.model_executor.layers.quantization import fp8

    def widen(weight, scales):
        rows, columns = weight.shape[1] // scales.shape[1], weight.shape[2] // scales.shape[2]
        return weight.float() * scales.repeat_interleave(rows, 1).repeat_interleave(columns, 2)

    class Experts(CPUExpertsFp8):
        def apply(self, *, w1, w2, **batch):
            cpu._apply_unpacked(self, w1=widen(w1, self.w1_scale), w2=widen(w2, self.w2_scale), **batch)

    # Activations in float32 can be held against Transformers' to five digits.
    fp8.Fp8Config.get_supported_act_dtypes = classmethod(lambda _: [torch.float32])
    fp8.select_fp8_moe_backend = lambda **_: (Fp8MoeBackend.TRITON, Experts)
