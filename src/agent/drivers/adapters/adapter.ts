import type { ExternalSettings } from "../../../protocol/engine-settings.js";
import type { Environment } from "../../../protocol/environment.js";
import type { SampleUpdate, SamplingParams } from "../../../protocol/generation.js";
import type { Layout } from "../../../protocol/unit.js";
import type { ModelSummary } from "../model-summary.js";
import type { PluginSettings, TransferParams } from "../reshard/protocol.js";
import type { PrometheusPage } from "./prometheus.js";

/** The settings that are fixed for the life of an agent. */
export interface DriverConfig {
  settings: ExternalSettings;
  /** The folder of the service's spec. */
  modelPath: string;
  model: ModelSummary;
  devices: number;
  /** The address by which the unit's other nodes reach this one. */
  podIp: string;
}

/** The settings for starting one server process on this node. */
export interface ServerLaunch extends DriverConfig {
  layout: Layout;
  /** `modelPath`, until an update names another folder. */
  weightsPath: string;
  /** The port of the HTTP server, on loopback. */
  port: number;
  /** The nodes that the server spans, this one's place among them, and where their ranks meet. */
  nodes: number;
  nodeRank: number;
  rendezvous: { host: string; port: number };
  sleeps: boolean;
  /** Under `reshard`. `kvBytes` is the KV cache of `tp` on each device. */
  reshard?: { settings: PluginSettings; kvBytes: number };
}

/** A command line and its environment. The user's arguments and variables override `defaults`, but not `required`. */
export interface ServerInvocation {
  command: string[];
  defaults: { args: string[]; env: Record<string, string> };
  required: { args: string[]; env: Record<string, string> };
}

/** An engine's control routes. A call resolves to the reply's text, and rejects unless its status is 2xx. */
export interface ControlApi {
  get(path: string): Promise<string>;
  post(path: string, body?: object): Promise<string>;
}

export interface ServerCapacity {
  maxSequenceTokens: number;
  /** The tokens that the KV caches of all the server's ranks hold together. */
  kvTokens: number;
}

export interface ServerLoad {
  waiting: number;
  kvFraction: number;
  /** The sum and the count of inter-token latencies since the start. */
  gapSeconds: number;
  gaps: number;
}

/** A request for the rest of one sample. `maxTokens` and `minTokens` count only what is still to come. */
export interface SampleRequest {
  tokenIds: number[];
  /** How many of `tokenIds` are the sample's own earlier output. */
  resumedAt: number;
  sample: number;
  sampling: SamplingParams;
  /** Lower goes first. */
  priority: number;
  /** Under `reshard`. `rank` is the data-parallel rank that holds its moved KV. */
  transfer?: { params: TransferParams; rank?: number };
}

export interface EngineRequest {
  path: string;
  body: object;
  headers?: Record<string, string>;
}

/** New tokens only, with logprobs taken before temperature. */
export type TokenChunk = Pick<SampleUpdate, "tokenIds" | "logprobs" | "topLogprobs">;

/** The engine answered with an HTTP error status. */
export class EngineHttpError extends Error {
  override readonly name: string = "EngineHttpError";

  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

/** For `catch`: a route that the engine lacks gives `undefined`. */
export function unlessMissing(error: unknown): undefined {
  if (error instanceof EngineHttpError && error.status === 404) return undefined;
  throw error;
}

/**
 * How the agent drives one engine: its flags, routes, request bodies and metrics. A new engine needs one of these, and
 * the other edits that docs/internals/architecture.md lists.
 */
export interface EngineAdapter {
  readonly title: string;
  /** Why the engine cannot run this model in this layout, if it cannot. */
  layoutObstacle(layout: Layout, config: DriverConfig): string | undefined;
  /** Whether one server spans the unit's nodes. Otherwise each node runs its own. */
  spansNodes(layout: Layout, config: DriverConfig): boolean;
  canSleep(config: DriverConfig): boolean;
  /** Features that requests may ask for and will not get, as sentences for a condition. */
  caveats(config: DriverConfig): string[];
  invocation(launch: ServerLaunch, environment: Environment): ServerInvocation;

  capacity(control: ControlApi): Promise<ServerCapacity>;
  readLoad(metrics: PrometheusPage, nodes: number): ServerLoad;
  /** `sleep` and `wake` must not be retried, since a second call can crash the server. */
  sleep(control: ControlApi): Promise<void>;
  wake(control: ControlApi): Promise<void>;
  /** Reads another checkpoint into an idle server, and drops its prefix cache. */
  reload(control: ControlApi, modelPath: string): Promise<void>;
  /** A checksum of all ranks' weights. It is undefined if this release of the engine has no route for that. */
  checksum(control: ControlApi): Promise<string | undefined>;

  /** Why the engine cannot sample in this way, if it cannot. */
  samplingObstacle(sampling: SamplingParams, config: DriverConfig): string | undefined;
  request(request: SampleRequest): EngineRequest;
  /** Turns the events of one reply into chunks. */
  reader(request: SampleRequest): (event: unknown) => TokenChunk;
}

export function toFlags(values: Record<string, string | number | boolean | undefined>): string[] {
  return Object.entries(values).flatMap(([name, value]) => {
    if (value === undefined || value === false) return [];
    return value === true ? [`--${name}`] : [`--${name}`, String(value)];
  });
}
