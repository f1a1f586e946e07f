"""Hands command lines and requests to an engine's own parsers, and prints what they object to.

Usage: python contract.py vllm|sglang < {"commands": [...], "variables": [...], "calls": [{"method", "path", "body"}]}
"""

import argparse
import json
import sys
from pathlib import Path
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


class Sglang:
    def __init__(self):
        from sglang.srt.server_args import ServerArgs

        self.parser = argparse.ArgumentParser(allow_abbrev=False)
        ServerArgs.add_cli_args(self.parser)
        self.parser.error = refuse

    def command(self, argv):
        self.parser.parse_args(argv[2:])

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
    objections = []
    for kind, check in checks.items():
        for item in given[kind]:
            try:
                check(item)
            except Exception as error:
                objections.append({"item": item, "error": repr(error)})
    print("\n" + json.dumps(objections))


if __name__ == "__main__":
    main()
