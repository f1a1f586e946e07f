// Stands in for `sglang serve` on GPUs, and ends as that does on a release while busy, or a resume without a release.
import type { ServerResponse } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { die, flag, joinRanks, record } from "./machine.js";
import { endOfSequence, logprobOf, readWeights } from "./model.js";
import { contextLength, Scheduler, sendEvent, serve } from "./scheduler.js";

interface Generate {
  input_ids: number[];
  sampling_params: { max_new_tokens: number; stop_token_ids: number[]; ignore_eos: boolean; temperature: number };
  top_logprobs_num: number;
  priority: number;
}

const isSet = (name: string) => flag(name) !== undefined;

if (isSet("no-such-flag")) die("sglang: error: unrecognized arguments: --no-such-flag", 2);
const layout = isSet("ep-size") || isSet("dp-size") ? "ep" : isSet("attn-cp-size") ? "cp" : "tp";
record({ layout, route: "start", environment: Object.keys(process.env) });
const [host = "", port] = flag("dist-init-addr")?.split(":") ?? [];
const setAwake = await joinRanks({
  nodes: Number(flag("nnodes") ?? 1),
  first: Number(flag("node-rank") ?? 0) === 0,
  host,
  port: Number(port),
  share: Number(flag("mem-fraction-static") ?? 0.85) + 0.07,
});
const maxRunning = Number(flag("max-running-requests") ?? 256);
const scheduler = new Scheduler(layout, readWeights(flag("model-path") ?? ""), maxRunning);
let released = false;

function generate(
  { input_ids, sampling_params: sampling, top_logprobs_num, priority }: Generate,
  response: ServerResponse,
) {
  if (released && !scheduler.paused) die("RuntimeError: CUDA error: an illegal memory access was encountered");
  if (input_ids.length + sampling.max_new_tokens > contextLength) {
    const message = `Requested token count exceeds the model's maximum context length of ${contextLength} tokens`;
    return sendEvent(response, { error: { message, code: 400 } }, true);
  }
  const scale = process.env.SGLANG_RETURN_ORIGINAL_LOGPROB === "1" ? 1 : sampling.temperature || 1;
  const entry = (token: number) => [logprobOf(token) / scale, token, null];
  const output: number[] = [];
  const send = (tokens: number[], finish: string | null) => {
    output.push(...tokens);
    const shown = isSet("incremental-streaming-output") ? tokens : output;
    const meta_info = {
      completion_tokens: output.length,
      output_token_logprobs: shown.map(entry),
      output_top_logprobs: shown.map(() => [...Array(top_logprobs_num).keys()].map(entry)),
      finish_reason: finish && { type: finish },
    };
    sendEvent(response, { output_ids: shown, meta_info }, finish !== null);
  };
  const stops = sampling.ignore_eos ? [] : [...sampling.stop_token_ids, endOfSequence];
  const order = isSet("enable-priority-scheduling") ? -priority : 0;
  scheduler.add({ context: input_ids, budget: sampling.max_new_tokens, stops, order, send }, response);
}

const metrics = () =>
  [
    ...["", "0"].map((priority) => `sglang:num_queue_reqs{priority="${priority}",tp_rank="0"} ${scheduler.waiting}.0`),
    'sglang:token_usage{priority="",tp_rank="0"} 0.25',
    `sglang:inter_token_latency_seconds_sum{priority="0"} ${scheduler.gapSeconds}`,
    `sglang:inter_token_latency_seconds_count{priority="0"} ${scheduler.gaps}`,
  ].join("\n");

serve(layout, {
  "GET /health": () => "",
  "GET /server_info": () => ({
    max_req_input_len: contextLength - 6,
    max_total_num_tokens: 10_000,
    dp_size: Number(flag("dp-size") ?? 1),
    attn_dp_size: Number(flag("attn-dp-size") ?? 1),
  }),
  ...(isSet("enable-metrics") && { "GET /metrics": metrics }),
  "POST /generate": generate,
  "POST /pause_generation"() {
    scheduler.paused = true;
  },
  "POST /continue_generation"() {
    if (released) die("RuntimeError: CUDA error: an illegal memory access was encountered");
    scheduler.paused = false;
  },
  async "POST /flush_cache"(_: never, response: ServerResponse, query: URLSearchParams) {
    while (scheduler.sequences.length > 0 && query.has("timeout")) await sleep(10);
    if (scheduler.sequences.length > 0) response.statusCode = 400;
  },
  async "POST /release_memory_occupation"() {
    if (scheduler.sequences.length > 0)
      die("AssertionError: release_memory_occupation should be called only when server is idle.");
    if (released) die("RuntimeError: cannot pause an allocation that is not active");
    released = true;
    if (!isSet("enable-memory-saver")) return;
    if (!isSet("enable-weights-cpu-backup")) scheduler.weights = "garbage";
    await setAwake(false);
  },
  async "POST /resume_memory_occupation"() {
    if (!released) die("KeyError: 'kv_cache'");
    await setAwake(true);
    released = false;
  },
  "POST /update_weights_from_disk"({ model_path }: { model_path: string }) {
    if (released || scheduler.sequences.length > 0) die("AssertionError: Cache flush failed after updating weights");
    scheduler.weights = readWeights(model_path);
    return { success: true };
  },
});
