// Stands in for `vllm serve` on GPUs.
import type { ServerResponse } from "node:http";
import { die, flag, hasFault, joinRanks, record } from "./machine.js";
import { endOfSequence, logprobOf, readWeights } from "./model.js";
import { contextLength, Scheduler, sendEvent, serve } from "./scheduler.js";

interface Completion {
  prompt: number[];
  max_tokens: number;
  stop_token_ids: number[];
  ignore_eos: boolean;
  logprobs: number;
  priority: number;
}

if (flag("no-such-flag") !== undefined) die("vllm: error: unrecognized arguments: --no-such-flag", 2);
if (flag("load-format") === "moeshift") die("UnsupportedError: moeshift's plugin is for another release of vLLM");
const ranks = Number(flag("data-parallel-size") ?? 1);
const layout = flag("data-parallel-size") ? "ep" : flag("decode-context-parallel-size") ? "cp" : "tp";
record({ layout, route: "start", environment: Object.keys(process.env) });
const setAwake = await joinRanks({
  nodes: ranks / Number(flag("data-parallel-size-local") ?? ranks),
  first: flag("headless") === undefined,
  host: flag("data-parallel-address") ?? "",
  port: Number(flag("data-parallel-rpc-port")),
  share: Number(flag("gpu-memory-utilization") ?? 0.92),
});
const scheduler = new Scheduler(layout, readWeights(process.argv[3] ?? ""), Number(flag("max-num-seqs") ?? 256));
const offloads = flag("enable-sleep-mode") !== undefined;
let asleep = false;

function complete(body: Completion, response: ServerResponse) {
  if (body.prompt.length + body.max_tokens > contextLength) {
    response.statusCode = 400;
    return { error: { message: `This model's maximum context length is ${contextLength} tokens`, code: 400 } };
  }
  // The drawn token, and then the likeliest ones.
  const alternatives = (token: number) =>
    Object.fromEntries([token, ...Array(body.logprobs).keys()].map((id) => [`token_id:${id}`, logprobOf(id)]));
  const send = (tokens: number[], finish: string | null) => {
    const logprobs = { token_logprobs: tokens.map(logprobOf), top_logprobs: tokens.map(alternatives) };
    sendEvent(response, { choices: [{ token_ids: tokens, logprobs, finish_reason: finish }] }, finish !== null);
  };
  const stops = [...body.stop_token_ids, ...(body.ignore_eos ? [] : [endOfSequence])];
  const order = flag("scheduling-policy") === "priority" ? body.priority : 0;
  return scheduler.add({ context: body.prompt, budget: body.max_tokens, stops, order, send }, response);
}

const metrics = () =>
  [
    ...Array.from({ length: ranks }, (_, engine) => [
      `vllm:num_requests_waiting{engine="${engine}"} ${engine === 0 ? scheduler.waiting : 0}.0`,
      `vllm:kv_cache_usage_perc{engine="${engine}"} 0.25`,
      `vllm:cache_config_info{block_size="16",engine="${engine}",kv_cache_size_tokens="10000"} 1.0`,
    ]).flat(),
    `vllm:inter_token_latency_seconds_sum{engine="0"} ${scheduler.gapSeconds}`,
    `vllm:inter_token_latency_seconds_count{engine="0"} ${scheduler.gaps}`,
  ].join("\n");

const development = {
  async "POST /sleep"() {
    scheduler.paused = asleep = true;
    if (offloads) await setAwake(false);
  },
  async "POST /wake_up"() {
    await setAwake(true);
    scheduler.paused = asleep = false;
  },
  "POST /pause"() {
    scheduler.paused = true;
  },
  "POST /resume"() {
    scheduler.paused = false;
  },
  "POST /collective_rpc"({ kwargs }: { kwargs: { weights_path: string } }) {
    if (asleep) die("RuntimeError: CUDA error: an illegal memory access was encountered");
    if (hasFault("misreads", layout)) die("safetensors.SafetensorError: incomplete metadata");
    if (hasFault("ignores-reloads", layout)) return;
    scheduler.weights = readWeights(kwargs.weights_path) + (hasFault("garbles-reloads", layout) ? " garbled" : "");
  },
};

serve(layout, {
  "GET /health": () => "",
  "GET /v1/models": () => ({ data: [{ max_model_len: contextLength }] }),
  "GET /metrics": metrics,
  "POST /v1/completions": complete,
  ...(process.env.VLLM_SERVER_DEV_MODE === "1" && development),
});
