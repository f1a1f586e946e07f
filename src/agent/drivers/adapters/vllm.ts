import { createHash } from "node:crypto";
import { delimiter } from "node:path";
import { z } from "zod";
import { awakeShare } from "../../../planner/cost/memory.js";
import type { Environment } from "../../../protocol/environment.js";
import type { Layout } from "../../../protocol/unit.js";
import { at, range, sumOf } from "../../../support/collections.js";
import { packagePath } from "../../../support/process.js";
import {
  type ControlApi,
  type DriverConfig,
  type EngineAdapter,
  type EngineRequest,
  type SampleRequest,
  type ServerCapacity,
  type ServerInvocation,
  type ServerLaunch,
  type ServerLoad,
  type TokenChunk,
  toFlags,
  unlessMissing,
} from "./adapter.js";
import { deriveSeed, slicingObstacle } from "./common.js";
import { meanSeries, PrometheusPage, sumSeries } from "./prometheus.js";

const modelsSchema = z.object({ data: z.array(z.object({ max_model_len: z.int() })).min(1) });

const eventSchema = z.object({
  choices: z.array(
    z.object({
      // The last event of an aborted request has no token.
      token_ids: z.array(z.int()).nullish(),
      logprobs: z
        .object({ token_logprobs: z.array(z.number()), top_logprobs: z.array(z.record(z.string(), z.number())) })
        .nullish(),
    }),
  ),
});

const checksumsSchema = z.object({ checksums: z.record(z.string(), z.string()) });

/** Aborts all requests, forgets cached prefixes, and returns once no rank computes any more. */
export async function pause(control: ControlApi): Promise<void> {
  await control.post("/pause?mode=abort&clear_cache=true");
}

export async function resume(control: ControlApi): Promise<void> {
  await control.post("/resume");
}

/** Decode context parallelism spreads a sequence over the ranks that would hold copies of one KV head. */
function contextRanks({ model: { heads, kvHeads }, devices }: DriverConfig): number {
  const copies = Math.floor(devices / kvHeads);
  return range(copies + 1).findLast((size) => copies % size === 0 && (heads / kvHeads) % size === 0) ?? 1;
}

function layoutFlags(launch: ServerLaunch): string[] {
  const { layout, devices, nodes, nodeRank, rendezvous, model } = launch;
  if (layout !== "ep") {
    return toFlags({
      "tensor-parallel-size": devices,
      "decode-context-parallel-size": layout === "cp" && contextRanks(launch),
    });
  }
  const experts = toFlags({ "enable-expert-parallel": model.experts > 0 });
  const ranks = toFlags({ "tensor-parallel-size": 1, "data-parallel-size": nodes * devices });
  if (nodes === 1) return [...experts, ...ranks];
  const place = toFlags({
    "data-parallel-size-local": devices,
    "data-parallel-address": rendezvous.host,
    "data-parallel-rpc-port": rendezvous.port,
    // On the first node a start rank, even 0, would turn on hybrid load balancing.
    "data-parallel-start-rank": nodeRank > 0 && nodeRank * devices,
    headless: nodeRank > 0,
    "api-server-count": nodeRank > 0 && 0,
  });
  return [...experts, ...ranks, ...place];
}

/** Hooks the plugin into vLLM's model loader, KV connector and worker. */
function reshardFlags({ reshard, layout, settings }: ServerLaunch): { defaults: string[]; required: string[] } {
  if (!reshard) return { defaults: [], required: [] };
  const onCpu = settings.platform === "cpu";
  const connector = {
    kv_connector: "ReshardConnector",
    kv_connector_module_path: "moeshift_vllm.connector",
    kv_role: "kv_both",
    kv_connector_extra_config: reshard.settings,
  };
  return {
    defaults: toFlags({
      // In `ep` the plugin replaces this with all the room that the shared buffer has.
      "kv-cache-memory-bytes": reshard.kvBytes,
      // Left to itself, vLLM picks a back end for each layout, and most of them rearrange the weights.
      "moe-backend": !onCpu && "triton",
      // Data-parallel ranks agree on a pause only at every so many steps, by default 16.
      "dp-sync-interval": layout === "ep" && 4,
    }),
    required: toFlags({
      "load-format": "moeshift",
      "worker-extension-cls": "moeshift_vllm.worker.WorkerExtension",
      "kv-transfer-config": JSON.stringify(connector),
      // With the size of the KV cache given, this only sets how much must be free at the start, when `tp` has most.
      "gpu-memory-utilization": !onCpu && layout === "ep" && 0.01,
    }),
  };
}

/** vLLM finds the plugin through an entry point in its folder. If `VLLM_PLUGINS` is set, it loads only those named. */
function pluginVariables({ PYTHONPATH, VLLM_PLUGINS }: Environment): Record<string, string> {
  return {
    PYTHONPATH: [packagePath("vllm-plugin"), PYTHONPATH].filter(Boolean).join(delimiter),
    ...(VLLM_PLUGINS !== undefined && { VLLM_PLUGINS: [VLLM_PLUGINS, "moeshift"].filter(Boolean).join() }),
  };
}

function likeliest(byToken: Record<string, number>, count: number): [number, number][] {
  return Object.entries(byToken)
    .map(([token, logprob]): [number, number] => [Number(token.slice("token_id:".length)), logprob])
    .sort((a, b) => b[1] - a[1])
    .slice(0, count);
}

export const vllm: EngineAdapter = {
  title: "vLLM",

  layoutObstacle(layout: Layout, config: DriverConfig): string | undefined {
    if (layout === "ep") return undefined;
    const obstacle = slicingObstacle(config);
    if (obstacle || layout === "tp") return obstacle;
    if (config.settings.platform === "cpu") return "its context parallelism needs GPUs";
    if (contextRanks(config) > 1) return undefined;
    return `its context parallelism needs more devices on a node (${config.devices}) than KV heads (${config.model.kvHeads})`;
  },

  spansNodes: (layout: Layout): boolean => layout === "ep",

  // On a CPU the routes only stop and start the scheduler, which is enough: host memory holds both layouts.
  canSleep: ({ settings }: DriverConfig): boolean => settings.platform !== "other",

  caveats: (): string[] => [],

  invocation(launch: ServerLaunch, environment: Environment): ServerInvocation {
    const onCpu = launch.settings.platform === "cpu";
    const offloads = launch.sleeps && !onCpu;
    const defaults = toFlags({
      // A trainer's checkpoint need not have one.
      tokenizer: launch.modelPath,
      "disable-uvicorn-access-log": true,
      // The gateway has applied the checkpoint's sampling defaults already.
      "generation-config": "vllm",
      "gpu-memory-utilization": offloads && awakeShare,
      "api-server-count": onCpu && launch.nodeRank === 0 && 1,
    });
    const required = toFlags({
      host: "127.0.0.1",
      port: launch.port,
      "scheduling-policy": "priority",
      "logprobs-mode": "raw_logprobs",
      "enable-sleep-mode": offloads,
    });
    const reshard = reshardFlags(launch);
    const plugin = onCpu || launch.reshard ? pluginVariables(environment) : {};
    return {
      command: ["vllm", "serve", launch.weightsPath],
      defaults: {
        args: [...defaults, ...reshard.defaults],
        env: { VLLM_HOST_IP: launch.podIp, ...readyTimeout(launch) },
      },
      required: {
        args: [...layoutFlags(launch), ...required, ...reshard.required],
        env: {
          VLLM_SERVER_DEV_MODE: "1",
          VLLM_API_KEY: "",
          ...plugin,
          ...(launch.reshard && { MOESHIFT_RESHARD: "1" }),
        },
      },
    };
  },

  async capacity(control: ControlApi): Promise<ServerCapacity> {
    const { data } = modelsSchema.parse(JSON.parse(await control.get("/v1/models")));
    const ranks = new PrometheusPage(await control.get("/metrics")).series("vllm:cache_config_info");
    return {
      maxSequenceTokens: at(data, 0).max_model_len,
      kvTokens: sumOf(ranks, ({ labels }) => Number(labels.kv_cache_size_tokens) || 0),
    };
  },

  readLoad: (metrics: PrometheusPage): ServerLoad => ({
    waiting: sumSeries(metrics.series("vllm:num_requests_waiting")),
    kvFraction: meanSeries(metrics.series("vllm:kv_cache_usage_perc")),
    gapSeconds: sumSeries(metrics.series("vllm:inter_token_latency_seconds_sum")),
    gaps: sumSeries(metrics.series("vllm:inter_token_latency_seconds_count")),
  }),

  async sleep(control: ControlApi): Promise<void> {
    await control.post("/sleep?level=1&mode=abort");
  },

  async wake(control: ControlApi): Promise<void> {
    await control.post("/wake_up");
  },

  async reload(control: ControlApi, modelPath: string): Promise<void> {
    await pause(control);
    await control.post("/collective_rpc", { method: "reload_weights", kwargs: { weights_path: modelPath } });
    await resume(control);
  },

  async checksum(control: ControlApi): Promise<string | undefined> {
    const reply = await control.post("/weight_checker", { action: "checksum" }).catch(unlessMissing);
    if (reply === undefined) return undefined;
    const byTensor = Object.entries(checksumsSchema.parse(JSON.parse(reply)).checksums);
    return createHash("sha256").update(byTensor.sort().join()).digest("hex");
  },

  samplingObstacle: (): undefined => undefined,

  request: ({ tokenIds, resumedAt, sample, sampling, priority, transfer }: SampleRequest): EngineRequest => ({
    path: "/v1/completions",
    headers: transfer?.rank === undefined ? undefined : { "x-data-parallel-rank": String(transfer.rank) },
    body: {
      prompt: tokenIds,
      max_tokens: sampling.maxTokens,
      min_tokens: sampling.minTokens,
      temperature: sampling.temperature,
      top_p: sampling.topP,
      top_k: sampling.topK,
      min_p: sampling.minP,
      presence_penalty: sampling.presencePenalty,
      frequency_penalty: sampling.frequencyPenalty,
      repetition_penalty: sampling.repetitionPenalty,
      logit_bias: sampling.logitBias.length > 0 ? Object.fromEntries(sampling.logitBias) : undefined,
      // The V1 model runner restarts its noise with each request. Drawn twice, it would favour the same tokens again.
      seed: deriveSeed(sampling.seed, sample, resumedAt),
      stop_token_ids: sampling.stopTokenIds,
      ignore_eos: true,
      logprobs: sampling.topLogprobs,
      return_token_ids: true,
      return_tokens_as_token_ids: true,
      priority,
      stream: true,
      kv_transfer_params: transfer?.params,
    },
  }),

  reader({ sampling: { topLogprobs } }: SampleRequest): (event: unknown) => TokenChunk {
    return (event) => {
      const { choices } = eventSchema.parse(event);
      const alternatives = choices.flatMap(({ logprobs }) => logprobs?.top_logprobs ?? []);
      return {
        tokenIds: choices.flatMap(({ token_ids }) => token_ids ?? []),
        logprobs: choices.flatMap(({ logprobs }) => logprobs?.token_logprobs ?? []),
        // vLLM adds the drawn token to the likeliest ones.
        topLogprobs: topLogprobs > 0 ? alternatives.map((byToken) => likeliest(byToken, topLogprobs)) : undefined,
      };
    };
  },
};

/** vLLM gives its own ranks ten minutes, which a large model overruns. */
function readyTimeout({ settings }: DriverConfig): Record<string, string> {
  return { VLLM_ENGINE_READY_TIMEOUT_S: String(Math.ceil(settings.startTimeoutMs / 1000)) };
}
