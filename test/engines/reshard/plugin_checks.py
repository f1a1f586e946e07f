"""plugin_checks.py MODEL: the plugin against the parts of vLLM that only GPUs use, and in the scheduler's corners."""

import inspect
import sys
import unittest
from unittest import mock

import torch
from moeshift_vllm import buffer, connector, loader
from moeshift_vllm.moved_blocks import ARRIVAL_SECONDS, STALL_SECONDS
from torch.multiprocessing.reductions import rebuild_cuda_tensor
from vllm.config import KVTransferConfig
from vllm.distributed.kv_transfer.kv_connector.v1.base import KVConnectorRole
from vllm.engine.arg_utils import EngineArgs
from vllm.model_executor.model_loader.weight_cache import protocol as ipc
from vllm.sampling_params import SamplingParams
from vllm.v1.core.kv_cache_utils import get_kv_cache_configs
from vllm.v1.core.sched.async_scheduler import AsyncScheduler
from vllm.v1.core.single_type_kv_cache_manager import register_all_kvcache_specs
from vllm.v1.kv_cache_interface import FullAttentionSpec
from vllm.v1.kv_cache_layout import KVCacheLayout
from vllm.v1.request import Request, RequestStatus
from vllm.v1.structured_output import StructuredOutputManager
from vllm.v1.worker.gpu import kv_connector as runner_v2
from vllm.v1.worker.utils import allocate_kv_cache

MODEL = sys.argv.pop()
BLOCK, BLOCKS = 32, 9
LAYERS = ["model.layers.0.self_attn.attn", "model.layers.1.self_attn.attn"]
SPEC = FullAttentionSpec(block_size=BLOCK, num_kv_heads=2, head_size=32, dtype=torch.bfloat16)
KV_BYTES = BLOCKS * len(LAYERS) * SPEC.page_size_bytes

TRANSFER = KVTransferConfig(
    kv_connector="ReshardConnector", kv_connector_module_path="moeshift_vllm.connector", kv_role="kv_both"
)
CONFIG = EngineArgs(
    model=MODEL, block_size=BLOCK, max_model_len=256, enable_prefix_caching=False, kv_transfer_config=TRANSFER
).create_engine_config()
CONFIG.cache_config.kv_cache_layout = KVCacheLayout.LBNHC.name
CONFIG.cache_config.num_gpu_blocks = BLOCKS
register_all_kvcache_specs(CONFIG)
[KV_CONFIG] = get_kv_cache_configs(CONFIG, [dict.fromkeys(LAYERS, SPEC)], [KV_BYTES])


class Scheduling(unittest.TestCase):
    """GPUs schedule a step while the last one runs, which the CPU build turns off."""

    def setUp(self):
        self.scheduler = AsyncScheduler(CONFIG, KV_CONFIG, StructuredOutputManager(CONFIG), BLOCK)
        self.now = 0.0
        self.scheduler.connector._moved._clock = lambda: self.now

    def add(self, key, length, blocks=None, *, filled=8, requests=2, **more):
        params = {"key": key, "reservation": {"move": 1, "blocks": [filled], "requests": [requests]}, **more}
        if blocks:
            params["moved"] = {"blocks": blocks, "tokens": length - 1}
        sampling = SamplingParams(max_tokens=8, extra_args={"kv_transfer_params": params})
        self.scheduler.add_request(Request(key, [5] * length, sampling, None))

    def free_blocks(self):
        return self.scheduler.kv_cache_manager.block_pool.get_num_free_blocks()

    def test_requests_that_fill_the_cache_each_compute_one_token(self):
        self.add("a", 160, [8, 2, 3, 4, 5])
        self.add("b", 96, [1, 6, 7])
        self.assertEqual(self.scheduler.schedule().num_scheduled_tokens, {"a": 1, "b": 1})

    def test_a_pause_reports_only_the_tokens_whose_step_has_ended(self):
        self.add("a", 65, [1, 2], requests=1)
        self.scheduler.schedule()
        self.scheduler.finish_requests(None, RequestStatus.FINISHED_ABORTED)
        aborted = self.scheduler.schedule().kv_connector_metadata.aborted
        self.assertEqual(aborted, {"a": {"blocks": [1, 2], "tokens": 64}})

    def test_a_request_that_was_never_scheduled_takes_its_blocks_on(self):
        self.add("a", 65, [3, 1], requests=1)
        self.scheduler.finish_requests(None, RequestStatus.FINISHED_ABORTED)
        aborted = self.scheduler.schedule().kv_connector_metadata.aborted
        self.assertEqual((aborted, self.free_blocks()), ({"a": {"blocks": [3, 1], "tokens": 64}}, 8))

    def test_a_new_request_that_comes_first_takes_no_moved_block(self):
        self.add("new", 64, filled=6)
        self.assertEqual(self.scheduler.schedule().scheduled_new_reqs[0].block_ids, ([7, 8],))

    def test_blocks_of_a_request_that_never_comes_are_freed(self):
        self.add("a", 32, [1])
        self.scheduler.finish_requests(None, RequestStatus.FINISHED_ABORTED)
        self.scheduler.schedule()
        self.assertEqual((self.free_blocks(), self.scheduler.has_requests()), (0, True))
        self.now += ARRIVAL_SECONDS + 1
        self.scheduler.schedule()
        self.assertEqual((self.free_blocks(), self.scheduler.has_requests()), (8, False))

    def test_held_blocks_cannot_stop_the_queue_for_ever(self):
        self.add("new", 64, requests=1)
        self.add("a", 250, [1, 2, 3, 4, 5, 6, 7, 8], requests=1)
        self.assertEqual(self.scheduler.schedule().num_scheduled_tokens, {})
        self.now += STALL_SECONDS + 1
        self.scheduler.schedule()
        self.assertEqual(self.scheduler.schedule().num_scheduled_tokens, {"new": 64})

    def test_bad_parameters_end_no_engine(self):
        self.add("beyond the cache", 33, [99], filled=1, requests=1)
        self.add("too few blocks", 40, [1], filled=1, requests=1)
        self.add("no list", 7, moved="all", filled=1, requests=1)
        scheduled = self.scheduler.schedule().num_scheduled_tokens
        self.assertEqual(scheduled, {"beyond the cache": 33, "too few blocks": 40, "no list": 7})

    def test_model_runner_v2_loads_moved_blocks_before_the_forward_pass(self):
        shared = buffer.SharedBuffer(
            torch.full([4096 + 2 * KV_BYTES], 7, dtype=torch.uint8), "", 4096, 0, 4096 + KV_BYTES
        )
        worker = connector.ReshardConnector(CONFIG, KVConnectorRole.WORKER, KV_CONFIG)
        self.enterContext(mock.patch.object(loader, "_placements", [loader.Placement(shared, [], 1)]))
        self.enterContext(mock.patch.object(runner_v2, "get_kv_transfer_group", lambda: worker))
        with worker.get_mem_pool_context():
            caches = allocate_kv_cache(KV_CONFIG, torch.device("cpu"), KVCacheLayout.LBNHC)
        self.assertEqual([shared.offset_of(cache) for cache in caches.values()], [4096, 4096 + KV_BYTES // 2])
        for cache in caches.values():
            cache.copy_(torch.randn(cache.shape))
        moved = [cache[[2, 1]] for cache in caches.values()]

        # The two requests share a block, so the first cannot keep it.
        self.add("a", 64, [2, 1], filled=3)
        self.add("b", 64, [2, 3], filled=3)
        step = self.scheduler.schedule()
        runner_v2.ActiveKVConnector(CONFIG, caches).pre_forward(step)
        [blocks] = step.scheduled_new_reqs[0].block_ids
        self.assertNotEqual(blocks, [2, 1])
        for cache, expected in zip(caches.values(), moved, strict=True):
            self.assertTrue(torch.equal(cache[blocks], expected))


class CudaIpc(unittest.TestCase):
    def test_a_handle_reaches_pytorch_whole_with_the_device_of_the_process_that_maps_it(self):
        signature = inspect.signature(rebuild_cuda_tensor)
        exported = {name: name.encode() for name in signature.parameters}
        on_gpu = mock.Mock(is_cuda=True)
        on_gpu.detach.return_value = on_gpu
        self.enterContext(mock.patch.object(torch, "empty", return_value=on_gpu))
        self.enterContext(mock.patch.object(ipc, "reduce_tensor", return_value=(None, tuple(exported.values()))))
        self.enterContext(mock.patch.object(ipc, "rebuild_cuda_tensor", lambda *args: signature.bind(*args).arguments))
        _, handle = buffer.allocate(4096, torch.device("cuda:0"))
        self.assertEqual(buffer.attach(handle, torch.device("cuda:3")), {**exported, "storage_device": 3})


class Refusals(unittest.TestCase):
    def test_only_back_ends_that_keep_the_order_of_weights_are_taken(self):
        from vllm.model_executor.layers.fused_moe.oracle.fp8 import Fp8MoeBackend
        from vllm.model_executor.layers.fused_moe.oracle.unquantized import UnquantizedMoeBackend

        def is_taken(**method):
            try:
                loader._check_layers([mock.Mock(quant_method=mock.Mock(spec=list(method), **method))])
            except loader.UnsupportedError:
                return False
            return True

        plain = {one.name for one in UnquantizedMoeBackend if is_taken(unquantized_backend=one)}
        fp8 = {one.name for one in Fp8MoeBackend if is_taken(block_quant=True, fp8_backend=one)}
        self.assertEqual((plain, fp8), ({"TRITON", "BATCHED_TRITON", "CPU"}, {"TRITON", "BATCHED_TRITON"}))
        self.assertFalse(is_taken(block_quant=False, fp8_backend=Fp8MoeBackend.TRITON))

    def test_another_release_of_vllm_is_named(self):
        import moeshift_vllm

        with mock.patch("vllm.__version__", "0.33.1"), mock.patch.dict("os.environ", MOESHIFT_RESHARD="1"):
            self.assertRaisesRegex(
                loader.UnsupportedError, r"for vLLM 0\.32\.0, and this is 0\.33\.1", moeshift_vllm.register
            )


result = unittest.main(exit=False).result
print(f"{result.testsRun} ran, {len(result.failures + result.errors)} failed")
