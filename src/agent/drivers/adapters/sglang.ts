import { isIPv6 } from "node:net";
import { z } from "zod";
import { widthProblem } from "../../../planner/cost/divisibility.js";
import { sglangShare } from "../../../planner/cost/memory.js";
import { dispatchLimit, graphLimit, impliedArgs, type SglangServer } from "../../../planner/cost/sglang-memory.js";
import { flagNumber } from "../../../planner/engine-args.js";
import type { SamplingParams } from "../../../protocol/generation.js";
import type { Layout } from "../../../protocol/unit.js";
import {
  type ControlApi,
  type DriverConfig,
  type EngineAdapter,
  EngineHttpError,
  type SampleRequest,
  type ServerCapacity,
  type ServerInvocation,
  type ServerLaunch,
  type ServerLoad,
  type TokenChunk,
  toFlags,
  unlessMissing,
} from "./adapter.js";
import { deriveSeed, feedForwardObstacle, slicingObstacle } from "./common.js";
import { meanSeries, type PrometheusPage, type PrometheusSeries, sumSeries } from "./prometheus.js";

/** Families that SGLang refuses to run in `cp`. */
const withoutCp = /^(nemotron_h|longcat_flash|hy_v4)/;
/** In `cp`, families with a sparse indexer must give tokens to the ranks round-robin. */
const interleaved = /^(deepseek_v32|deepseek_v4|glm_moe_dsa|glm5_next)/;

const seededFlag = "--enable-deterministic-inference";

const infoSchema = z.object({
  max_req_input_len: z.int(),
  max_total_num_tokens: z.int(),
  dp_size: z.int(),
  attn_dp_size: z.int(),
});

/** `[logprob, token id, text]`. JSON has no −∞, so that arrives as null, and becomes vLLM's floor. */
const entrySchema = z
  .tuple([z.number().nullable(), z.int()], z.unknown())
  .transform(([logprob, tokenId]): [number, number] => [tokenId, logprob ?? -9999]);

const eventSchema = z.object({
  meta_info: z.object({
    completion_tokens: z.int().default(0),
    output_token_logprobs: z.array(entrySchema).default([]),
    output_top_logprobs: z.array(z.array(entrySchema)).nullish(),
    finish_reason: z
      .object({ type: z.string(), message: z.string().nullish(), status_code: z.int().nullish() })
      .nullish(),
  }),
});

function layoutFlags({ layout, devices, nodes, nodeRank, rendezvous, model }: ServerLaunch): string[] {
  if (layout === "tp") return toFlags({ "tp-size": devices });
  if (layout === "cp") return toFlags({ "tp-size": devices, "attn-cp-size": devices, "enable-prefill-cp": true });
  const perRank = { "enable-metrics-for-all-schedulers": true };
  if (model.experts === 0) return toFlags({ "tp-size": 1, "dp-size": devices, ...perRank });
  const ranks = nodes * devices;
  const host = isIPv6(rendezvous.host) ? `[${rendezvous.host}]` : rendezvous.host;
  return toFlags({
    "tp-size": ranks,
    "attn-dp-size": ranks,
    "ep-size": ranks,
    nnodes: nodes,
    "node-rank": nodeRank,
    "dist-init-addr": `${host}:${rendezvous.port}`,
    ...perRank,
  });
}

function ranksOf({ layout, devices, nodes, model }: ServerLaunch): number {
  if (layout !== "ep") return devices;
  return model.experts > 0 ? nodes * devices : 1;
}

function interleaves({ model: { type = "", shape } }: DriverConfig): boolean {
  return interleaved.test(type) || !!shape?.mixers.some(({ indexWidth, kvHeads }) => indexWidth > 0 && kvHeads === 1);
}

/** The server as the memory model sees it. */
function serverOf(launch: ServerLaunch): SglangServer {
  const { settings, layout, model, sleeps } = launch;
  return {
    deviceBytes: settings.deviceBytes ?? Number.POSITIVE_INFINITY,
    ranks: ranksOf(launch),
    dataParallelAttention: layout === "ep",
    sleeps,
    args: [...settings.args, ...(settings.layoutArgs[layout] ?? []), ...impliedArgs(layout, model.shape)],
    vision: model.shape?.vision,
  };
}

/** A low-latency dispatch ends the server when a rank decodes more than its buffer takes, with or without a graph. */
function dispatchDefaults(launch: ServerLaunch): ServerInvocation["defaults"] {
  const { args } = serverOf(launch);
  const limit = dispatchLimit(args);
  if (!limit) return { args: [], env: {} };
  const batch = Math.max(limit, flagNumber(args, "cuda-graph-max-bs-decode", "sglang") ?? 0);
  const schedulers = launch.layout === "ep" ? ranksOf(launch) : 1;
  return {
    args: toFlags({ "max-running-requests": batch * schedulers }),
    env: batch > limit ? { SGLANG_DEEPEP_NUM_MAX_DISPATCH_TOKENS_PER_RANK: String(batch) } : {},
  };
}

/** In `ep`, SGLang slices dense layers and shared experts over all ranks. Where it cannot, each rank holds them whole. */
function denseDefaults(launch: ServerLaunch): ServerInvocation["defaults"] {
  const { shape } = launch.model;
  const isUneven = shape?.dense.widths.some((width) => widthProblem(width, ranksOf(launch), shape.weightBlock ?? 1));
  if (launch.layout !== "ep" || !isUneven) return { args: [], env: {} };
  return { args: toFlags({ "moe-dense-tp-size": 1 }), env: { SGLANG_SHARED_EXPERT_TP1: "1" } };
}

function obeysSeeds({ settings }: DriverConfig): boolean {
  return [settings.args, ...Object.values(settings.layoutArgs)].flat().includes(seededFlag);
}

/** With priority scheduling, a gauge has a series for each priority besides its total. */
function totals(metrics: PrometheusPage, name: string): PrometheusSeries[] {
  return metrics.series(name).filter(({ labels }) => !labels.priority);
}

/** Aborts whatever is left, and returns once every rank is idle: a release before that ends the server. */
async function quiesce(control: ControlApi): Promise<void> {
  await control.post("/pause_generation", { mode: "abort" });
  await control.post("/flush_cache?timeout=60");
}

export const sglang: EngineAdapter = {
  title: "SGLang",

  layoutObstacle(layout: Layout, config: DriverConfig): string | undefined {
    if (layout === "tp") return slicingObstacle(config);
    if (layout === "ep") return feedForwardObstacle(config, "ep");
    const { settings, devices, model } = config;
    if (settings.platform !== "cuda" || devices === 1)
      return "its context parallelism needs several NVIDIA GPUs on a node";
    if (withoutCp.test(model.type ?? "")) return `its context parallelism does not support ${model.type}`;
    if (interleaves(config) && devices > 8) return "its context parallelism for sparse attention takes at most 8 GPUs";
    return feedForwardObstacle(config, "tp");
  },

  // Replicas of a dense model cannot span nodes.
  spansNodes: (layout: Layout, { model }: DriverConfig): boolean => layout === "ep" && model.experts > 0,

  canSleep: ({ settings }: DriverConfig): boolean => settings.platform === "cuda",

  caveats: (config: DriverConfig): string[] =>
    obeysSeeds(config) ? [] : [`SGLang ignores seeds without ${seededFlag}`],

  invocation(launch: ServerLaunch): ServerInvocation {
    const { sleeps } = launch;
    const defaults = toFlags({
      // A trainer's checkpoint need not have one.
      "tokenizer-path": launch.modelPath,
      "log-level-http": "warning",
      "incremental-streaming-output": true,
      // By default a request preempts only those more than ten priorities below it.
      "priority-scheduling-preemption-threshold": 0,
      "mem-fraction-static": sleeps && sglangShare(serverOf(launch)),
      "cuda-graph-max-bs-decode": graphLimit(serverOf(launch)),
      // Its default back end for prefill graphs raises under the memory saver.
      "cuda-graph-backend-prefill": sleeps && "disabled",
      "cp-strategy": launch.layout === "cp" && (interleaves(launch) ? "interleave" : "zigzag"),
    });
    const [dispatch, dense] = [dispatchDefaults(launch), denseDefaults(launch)];
    const required = toFlags({
      "model-path": launch.weightsPath,
      host: "127.0.0.1",
      port: launch.port,
      "enable-metrics": true,
      "enable-priority-scheduling": true,
      "enable-memory-saver": sleeps,
      // Without the backup, weights that are resumed are garbage.
      "enable-weights-cpu-backup": sleeps,
    });
    // A sleeping layout leaves different amounts on different devices.
    const sleeping = { SGLANG_MEMORY_SAVER_CUDA_GRAPH: "1", SGLANG_ENABLE_TP_MEMORY_INBALANCE_CHECK: "0" };
    return {
      command: ["sglang", "serve"],
      defaults: {
        args: [...defaults, ...dispatch.args, ...dense.args],
        env: { SGLANG_HOST_IP: launch.podIp, ...(sleeps && sleeping), ...dispatch.env, ...dense.env },
      },
      required: {
        args: [...layoutFlags(launch), ...required],
        env: { SGLANG_RETURN_ORIGINAL_LOGPROB: "1", SGLANG_ENABLE_HEALTH_ENDPOINT_GENERATION: "0" },
      },
    };
  },

  async capacity(control: ControlApi): Promise<ServerCapacity> {
    const info = infoSchema.parse(JSON.parse(await control.get("/server_info")));
    return {
      maxSequenceTokens: info.max_req_input_len,
      kvTokens: info.max_total_num_tokens * info.dp_size * info.attn_dp_size,
    };
  },

  readLoad: (metrics: PrometheusPage, nodes: number): ServerLoad => ({
    // The page has only the schedulers of its own node.
    waiting: nodes * sumSeries(totals(metrics, "sglang:num_queue_reqs")),
    kvFraction: meanSeries(totals(metrics, "sglang:token_usage")),
    gapSeconds: sumSeries(metrics.series("sglang:inter_token_latency_seconds_sum")),
    gaps: sumSeries(metrics.series("sglang:inter_token_latency_seconds_count")),
  }),

  async sleep(control: ControlApi): Promise<void> {
    await quiesce(control);
    await control.post("/release_memory_occupation", {});
  },

  async wake(control: ControlApi): Promise<void> {
    await control.post("/resume_memory_occupation", {});
    await control.post("/continue_generation", {});
  },

  async reload(control: ControlApi, modelPath: string): Promise<void> {
    await quiesce(control);
    await control.post("/update_weights_from_disk", { model_path: modelPath, flush_cache: true });
    await control.post("/continue_generation", {});
  },

  async checksum(control: ControlApi): Promise<string | undefined> {
    const reply = await control.post("/weights_checker", { action: "checksum" }).catch(unlessMissing);
    return reply && z.object({ per_engine_checksum: z.string() }).parse(JSON.parse(reply)).per_engine_checksum;
  },

  samplingObstacle({ minP }: SamplingParams, config: DriverConfig): string | undefined {
    // Its sampler asserts this, and takes the server down with it.
    return obeysSeeds(config) && minP > 0 ? `SGLang cannot apply min_p under ${seededFlag}` : undefined;
  },

  request: ({ tokenIds, sample, sampling, priority }: SampleRequest): { path: string; body: object } => ({
    path: "/generate",
    body: {
      input_ids: tokenIds,
      sampling_params: {
        max_new_tokens: sampling.maxTokens,
        min_new_tokens: sampling.minTokens,
        temperature: sampling.temperature,
        top_p: sampling.topP,
        top_k: sampling.topK || -1,
        min_p: sampling.minP,
        presence_penalty: sampling.presencePenalty,
        frequency_penalty: sampling.frequencyPenalty,
        repetition_penalty: sampling.repetitionPenalty,
        logit_bias: sampling.logitBias.length > 0 ? Object.fromEntries(sampling.logitBias) : undefined,
        sampling_seed: deriveSeed(sampling.seed, sample),
        stop_token_ids: sampling.stopTokenIds,
        // Here this turns off `stop_token_ids` too.
        ignore_eos: sampling.stopTokenIds.length === 0,
      },
      return_logprob: true,
      top_logprobs_num: sampling.topLogprobs,
      // Here higher goes first.
      priority: -priority,
      stream: true,
    },
  }),

  reader({ sampling }: SampleRequest): (event: unknown) => TokenChunk {
    let seen = 0;
    return (event) => {
      const { meta_info: meta } = eventSchema.parse(event);
      const { type, message, status_code: status } = meta.finish_reason ?? {};
      if (type === "abort") throw new EngineHttpError(status ?? 500, message ?? "SGLang aborted the request");
      // Whether the lists are cumulative or not, the new tokens are at their end.
      const count = meta.completion_tokens - seen;
      seen = meta.completion_tokens;
      const fresh = <T>(all: T[]): T[] => all.slice(Math.max(0, all.length - count));
      const entries = fresh(meta.output_token_logprobs);
      if (entries.length !== count) throw new Error(`SGLang made ${count} tokens and sent ${entries.length}`);
      return {
        tokenIds: entries.map(([tokenId]) => tokenId),
        logprobs: entries.map(([, logprob]) => logprob),
        topLogprobs: sampling.topLogprobs > 0 ? fresh(meta.output_top_logprobs ?? []) : undefined,
      };
    };
  },
};
