"""moeshift's plugin for vLLM. The agent puts its folder on PYTHONPATH, and vLLM calls `register` in every process."""

import logging
import os

KNOWN_RELEASE = "0.32.0"

logger = logging.getLogger("vllm.moeshift")


class UnsupportedError(Exception):
    """This server cannot reshard. The agent reports the message, and switches by another strategy."""


def register() -> None:
    # vLLM imports this module while it is still being imported itself.
    from vllm import __version__

    # The plugin depends on internals of vLLM, so it imports none of them from a release that it does not know.
    if __version__.partition("+")[0] != KNOWN_RELEASE:
        problem = f"moeshift's plugin is for vLLM {KNOWN_RELEASE}, and this is {__version__}"
        if os.environ.get("MOESHIFT_RESHARD"):
            raise UnsupportedError(problem)
        logger.warning("%s, so it does nothing", problem)
        return

    from vllm.model_executor.model_loader import register_model_loader
    from vllm.platforms import current_platform

    from . import cpu, loader

    register_model_loader("moeshift")(loader.SharedExpertsLoader)
    if current_platform.is_cpu():
        cpu.mend()
