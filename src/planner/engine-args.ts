/** Reads from a command line of vLLM or SGLang what bears on memory. Both use Python's argparse. */

/** The shortest prefix of each flag that the engine's parser tells from its other flags. */
const shortest = {
  "chunked-prefill-size": "chunked",
  "context-length": "context",
  "cuda-graph-max-bs-decode": "cuda-graph-max-bs-d",
  "deepep-mode": "deepep-m",
  dtype: "dty",
  "ep-num-redundant-experts": "ep-num",
  "gpu-memory-utilization": "gpu",
  "kv-cache-dtype": "kv-cache-d",
  "kv-cache-memory-bytes": "kv-cache-mem",
  "max-model-len": "max-mo",
  "mem-fraction-static": "mem",
  "moe-a2a-backend": "moe-a2a",
};

export type EngineFlag = keyof typeof shortest;

/** The last value given, as `--flag value` or `--flag=value`, abbreviated or with underscores. */
export function flagValue(args: readonly string[], flag: EngineFlag): string | undefined {
  const index = args.findLastIndex((arg) => {
    const name = /^--([^=]+)/.exec(arg)?.[1]?.replaceAll("_", "-") ?? "";
    return name.startsWith(shortest[flag]) && flag.startsWith(name);
  });
  if (index < 0) return undefined;
  return /=(.*)/s.exec(args[index] ?? "")?.[1] ?? args[index + 1];
}

/** A positive number, which may have a suffix. vLLM's `1M` is 2²⁰, and SGLang's is 10⁶; both have `1k` for 1,000. */
export function flagNumber(args: readonly string[], flag: EngineFlag, engine: string): number | undefined {
  const text = flagValue(args, flag)?.trim().replaceAll("_", "") ?? "";
  const [, digits, suffix, binaryMark] = /^(.*?)(?:([kmgt])(i?))?$/is.exec(text) ?? [];
  const isBinary = engine === "vllm" ? suffix === suffix?.toUpperCase() : !!binaryMark;
  const power = suffix ? 1 + "kmgt".indexOf(suffix.toLowerCase()) : 0;
  const value = Number(digits) * (isBinary ? 1024 : 1000) ** power;
  if (!(value > 0 && Number.isFinite(value))) return undefined;
  return suffix ? Math.floor(value + 1e-6) : value;
}

/** The context length that the arguments set. vLLM's `auto` and `-1` set none. */
export function contextLengthIn(args: readonly string[], engine: string): number | undefined {
  return flagNumber(args, engine === "sglang" ? "context-length" : "max-model-len", engine);
}

/** The bytes of a cached element that the arguments set. Four-bit caches count as one byte, which is an upper bound. */
export function kvBytesIn(args: readonly string[]): number | undefined {
  const type = flagValue(args, "kv-cache-dtype") ?? "auto";
  if (type !== "auto") return /^(bf16|b?float16)$/.test(type) ? 2 : 1;
  return widthIn(args) === "f32" ? 4 : undefined;
}

/** The precision that the arguments set for weights that are not quantised. */
export function widthIn(args: readonly string[]): "f32" | "bf16" | undefined {
  const type = flagValue(args, "dtype") ?? "auto";
  if (type === "auto") return undefined;
  return /^float(32)?$/.test(type) ? "f32" : "bf16";
}
