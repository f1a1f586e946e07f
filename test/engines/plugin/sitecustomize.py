"""Every process of vLLM imports thousands of modules, and collecting garbage less often makes that much faster."""

import gc

gc.set_threshold(100_000, 20, 20)
