import type { ExternalSettings } from "../../../protocol/engine-settings.js";
import type { Environment } from "../../../protocol/environment.js";
import type { SampleUpdate, SamplingParams } from "../../../protocol/generation.js";
import type { Layout } from "../../../protocol/unit.js";
import type { ModelSummary } from "../model-summary.js";
import type { PluginSettings, TransferParams } from "../reshard/protocol.js";
import type { PrometheusPage } from "./prometheus.js";

/** What is fixed for the life of an agent. */
export interface DriverConfig {
  settings: ExternalSettings;
  /** The folder of the service's spec. */
  modelPath: string;
  model: ModelSummary;
  devices: number;
  /** The address by which the unit's other nodes reach this one. */
  podIp: string;
}

/** One node's process of one server. */
export interface ServerLaunch extends DriverConfig {
  layout: Layout;
  /** `modelPath`, until an update names another folder. */
  weightsPath: string;
  /** Of the HTTP server, on loopback. */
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
  /** Of all the server's ranks. */
  kvTokens: number;
}

export interface ServerLoad {
  waiting: number;
  kvFraction: number;
  /** Totals since the start, of the gaps between a sequence's tokens. */
  gapSeconds: number;
  gaps: number;
}

/** One sample, from where it stands. `maxTokens` and `minTokens` count only what is still to come. */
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

/** The engine answered, and said no. */
export class EngineHttpError extends Error {
  override readonly name: string = "Rejection";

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

/** Everything in which vLLM and SGLang differ. */
export interface EngineAdapter {
  readonly title: string;
  /** Why the engine cannot run this model in this layout, if it cannot. */
  layoutObstacle(layout: Layout, site: DriverConfig): string | undefined;
  /** Whether one server spans the unit's nodes. Otherwise each node runs its own. */
  spansNodes(layout: Layout, site: DriverConfig): boolean;
  canSleep(site: DriverConfig): boolean;
  /** What requests may ask for and not get, as sentences for a condition. */
  caveats(site: DriverConfig): string[];
  invocation(launch: ServerLaunch, environment: Environment): ServerInvocation;

  capacity(control: ControlApi): Promise<ServerCapacity>;
  readLoad(metrics: PrometheusPage, nodes: number): ServerLoad;
  /** Neither may be repeated, since a second call can end the server. */
  sleep(control: ControlApi): Promise<void>;
  wake(control: ControlApi): Promise<void>;
  /** Reads another checkpoint into an idle server, and drops its prefix cache. */
  reload(control: ControlApi, modelPath: string): Promise<void>;
  /** Of all ranks' weights. It is undefined if this release of the engine has no route for that. */
  checksum(control: ControlApi): Promise<string | undefined>;

  /** Why the engine cannot sample in this way, if it cannot. */
  samplingObstacle(sampling: SamplingParams, site: DriverConfig): string | undefined;
  request(ask: SampleRequest): EngineRequest;
  /** Turns the events of one reply into chunks. */
  reader(ask: SampleRequest): (event: unknown) => TokenChunk;
}

export function toFlags(values: Record<string, string | number | boolean | undefined>): string[] {
  return Object.entries(values).flatMap(([name, value]) => {
    if (value === undefined || value === false) return [];
    return value === true ? [`--${name}`] : [`--${name}`, String(value)];
  });
}
