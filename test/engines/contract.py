"""Hands command lines and requests to an engine's own parsers, and prints what they object to.

Usage: python contract.py vllm|sglang < {"commands": [...], "variables": [...], "calls": [{"method", "path", "body"}]}

For SGLang, "launches" lists {"argv", "env"} that also go through its argument resolution, on a mocked H200.
"""

import argparse
import json
import os
import sys
from itertools import pairwise
from pathlib import Path
from unittest import mock
from urllib.parse import parse_qs, urlsplit


def refuse(message):
    raise ValueError(message)


def check_route(routes, method, path):
    url = urlsplit(path)
    route = next((one for one in routes if one.path == url.path and method in one.methods), None)
    assert route, "no such route"
    unknown = set(parse_qs(url.query)) - {parameter.name for parameter in route.dependant.query_params}
    assert not unknown, f"unknown parameters {unknown}"


class Vllm:
    def __init__(self):
        from vllm.entrypoints.cli.serve import ServeSubcommand
        from vllm.utils.argparse_utils import FlexibleArgumentParser

        self.serve = ServeSubcommand()
        self.parser = FlexibleArgumentParser()
        self.serve.subparser_init(self.parser.add_subparsers(dest="subparser")).error = refuse
        self.parser.error = refuse

    def command(self, argv):
        from vllm import AsyncEngineArgs

        args = self.parser.parse_args(argv[1:])
        args.model = args.model_tag  # as the serve command does
        self.serve.validate(args)
        AsyncEngineArgs.from_cli_args(args)

    def variable(self, name):
        from vllm import envs

        assert name in envs.environment_variables, "unknown variable"

    def call(self, method, path, body=None):
        import inspect

        from vllm.entrypoints.openai.completion.protocol import CompletionRequest
        from vllm.entrypoints.rl.online import api_router as online
        from vllm.entrypoints.serve.dev.rpc import api_router as rpc
        from vllm.entrypoints.serve.dev.sleep import api_router as sleep
        from vllm.v1.worker.gpu_model_runner import GPUModelRunner

        if path == "/v1/completions":
            request = CompletionRequest.model_validate(body)
            assert not request.model_extra, f"unknown fields {request.model_extra}"
            request.to_sampling_params(request.max_tokens, {})
            return
        check_route([*online.router.routes, *rpc.router.routes, *sleep.router.routes], method, path)
        if path == "/collective_rpc":
            inspect.signature(getattr(GPUModelRunner, body["method"])).bind(None, **body["kwargs"])


H200_MIB = 143_771


def mock_h200():
    """Makes SGLang's probes of the machine answer as they do on an H200."""
    from sglang.srt.runtime_context import override_platform
    from sglang.srt.utils import common

    facts = {"is_cuda": True, "is_sm90": True, "is_hopper_with_cuda_12_3": True, "has_flashinfer": True}
    override_platform(**facts, has_amx=False, device_sm=90, device_capability=(9, 0)).install()
    answers = {"get_device_memory_capacity": H200_MIB, "get_device": "cuda", "get_device_name": "NVIDIA H200"}
    for name, answer in answers.items():
        real = getattr(common, name)
        for module in [one for key, one in sys.modules.items() if key.startswith("sglang.")]:
            if vars(module).get(name) is real:
                setattr(module, name, mock.Mock(return_value=answer))
    mock.patch("torch.cuda.get_device_capability", return_value=(9, 0)).start()


class Sglang:
    def __init__(self):
        from sglang.srt.server_args import ServerArgs

        self.parser = argparse.ArgumentParser(allow_abbrev=False)
        ServerArgs.add_cli_args(self.parser)
        self.parser.error = refuse

    def command(self, argv):
        self.parser.parse_args(argv[2:])

    def resolve(self, argv):
        from sglang.srt.arg_groups.overrides import model_config_of, resolved_view
        from sglang.srt.server_args import ServerArgs

        args = ServerArgs.from_cli_args(self.parser.parse_args(argv[2:]))
        args.resolve_once()
        args.check_server_args()
        return resolved_view(args), model_config_of(args)

    def launch(self, argv, env, planned_share=None):
        """Resolves a command line, and applies the rules that SGLang checks only once it has a GPU."""
        from sglang.srt.environ import envs
        from sglang.srt.model_executor.model_runner_components.moe_ep_setup import check_quantized_moe_compatibility

        with mock.patch.dict(os.environ, env):
            view, model = self.resolve(argv)
            graphs = view.cuda_graph_config
            check_quantized_moe_compatibility(
                model_config=model, tp_size=view.tp_size, moe_ep_size=view.ep_size, moe_dp_size=view.moe_dp_size
            )
            if view.enable_memory_saver:
                assert graphs.prefill.backend != "breakable", "breakable graphs raise under the memory saver"
            if view.moe_a2a_backend == "deepep" and view.deepep_mode != "normal":
                limit = envs.SGLANG_DEEPEP_NUM_MAX_DISPATCH_TOKENS_PER_RANK.get()
                assert graphs.decode.max_bs <= limit, f"graphs of {graphs.decode.max_bs} overrun DeepEP's {limit}"
                assert view.max_running_requests // view.attn_dp_size <= limit, "a batch can overrun DeepEP's buffer"
            share = view.mem_fraction_static
            assert share > 0, "no memory is left for weights"
            if planned_share is not None:
                assert share - 0.05 < planned_share <= share, f"the planner counts on {planned_share}, and gets {share}"
            if "--mem-fraction-static" in argv:
                rest = [pair[1] for pair in pairwise(["", *argv]) if "--mem-fraction-static" not in pair]
                own = self.resolve(rest)[0].mem_fraction_static
                assert share < own, f"a fraction of {share} leaves less room than SGLang's own {own}"

    def variable(self, name):
        from sglang.srt import environ

        network = Path(environ.__file__).parent / "utils" / "network.py"
        assert hasattr(environ.envs, name) or f'"{name}"' in network.read_text(), "unknown variable"

    def call(self, method, path, body=None):
        import msgspec
        from sglang.srt.entrypoints import http_server
        from sglang.srt.managers import io_struct
        from sglang.srt.sampling.sampling_params import SamplingParams

        check_route([route for route in http_server.app.routes if hasattr(route, "dependant")], method, path)
        if path == "/generate":
            assert (violation := http_server.generate_contract_error(body)) is None, violation
            SamplingParams(**body["sampling_params"]).verify(vocab_size=512)
            io_struct.GenerateReqInput(**body).normalize_batch_and_arguments()
        elif body is not None:
            kind = {
                "/pause_generation": io_struct.PauseGenerationReqInput,
                "/continue_generation": io_struct.ContinueGenerationReqInput,
                "/release_memory_occupation": io_struct.ReleaseMemoryOccupationReqInput,
                "/resume_memory_occupation": io_struct.ResumeMemoryOccupationReqInput,
                "/update_weights_from_disk": io_struct.UpdateWeightFromDiskReqInput,
            }[path]
            msgspec.msgpack.decode(msgspec.msgpack.encode(kind(**body)), type=kind)


def main():
    engine = {"vllm": Vllm, "sglang": Sglang}[sys.argv[1]]()
    given = json.load(sys.stdin)
    checks = {"commands": engine.command, "variables": engine.variable, "calls": lambda call: engine.call(**call)}
    if "launches" in given:
        checks["launches"] = lambda launch: engine.launch(**launch)
    objections = []
    for kind, check in checks.items():
        if kind == "launches":
            mock_h200()
        for item in given[kind]:
            try:
                check(item)
            except Exception as error:
                objections.append({"item": item, "error": repr(error)})
    print("\n" + json.dumps(objections))


if __name__ == "__main__":
    main()
