"""Makes vLLM start faster in tests, where each of its processes would import thousands of modules."""

import gc
import multiprocessing
import os

gc.set_threshold(100_000, 20, 20)

# On GPUs vLLM forks its workers. The CPU build spawns them for the sake of OpenMP's threads, and tests have only one.
if os.environ.get("TEST_FORK") == "1":
    _get_context = multiprocessing.get_context
    multiprocessing.get_context = lambda _method=None: _get_context("fork")
