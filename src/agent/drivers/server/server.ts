import type { Environment } from "../../../protocol/environment.js";
import type { Arrangement, Layout, Member } from "../../../protocol/unit.js";
import { unlessAborted, withDeadline } from "../../../support/async.js";
import { type Clock, sleep } from "../../../support/clock.js";
import { at } from "../../../support/collections.js";
import { messageOf } from "../../../support/errors.js";
import type { Logger } from "../../../support/log.js";
import type { ControlApi, DriverConfig, EngineAdapter, ServerCapacity, ServerLaunch } from "../adapters/adapter.js";
import { type CheckpointFolder, isUnchanged } from "../checkpoint.js";
import type { SampleMigration } from "../reshard/migration.js";
import type { SyncRound } from "../sync-rounds.js";
import { EngineClient } from "./client.js";
import { commandLine } from "./command-line.js";
import { reservePorts } from "./ports.js";
import { firstTokens, nextTokens, predictionPrompts, type TopTokens } from "./probes.js";
import { EngineProcess } from "./process.js";
import { type Reloadable, type ReloadOutcome, reloadVerified } from "./verified-reload.js";

export interface DriverContext {
  adapter: EngineAdapter;
  config: DriverConfig;
  self: Member;
  environment: Environment;
  /** The memory that the pod may use. */
  hostBytes: number;
  migration: SampleMigration;
  clock: Clock;
  log: Logger;
}

/** After a failed call the server's state is unknown. It stays `changing`, and can only be stopped. */
export type ServerState = "changing" | "awake" | "asleep" | "paused";

export interface SpawnOptions extends Pick<ServerLaunch, "sleeps" | "reshard"> {
  weights: CheckpointFolder;
  /** The server whose memory this one maps, and which it therefore cannot outlive. */
  owner?: EngineServer;
}

const healthPollMs = 250;
/** A failed call is usually the first sign of a crash, so it waits this long for the exit, whose log explains more. */
const exitWaitMs = 10_000;

/**
 * One `vllm serve` or `sglang serve` process on this node. A server that spans nodes has its HTTP routes only on the
 * first. Every node's agent makes the same calls on this object, and the others wait for the first one's result.
 */
export class EngineServer {
  state: ServerState = "changing";
  capacity: ServerCapacity = { maxSequenceTokens: 0, kvTokens: 0 };

  private constructor(
    private readonly context: DriverContext,
    readonly layout: Layout,
    /** The nodes that it spans. */
    readonly members: Member[],
    public weights: CheckpointFolder,
    readonly process: EngineProcess,
    /** Aborts when it can serve no more, with an error that quotes the log. */
    readonly ended: AbortSignal,
    /** Absent on all nodes but the first. */
    readonly client: EngineClient | undefined,
  ) {}

  static membersOf(
    { adapter, config, self }: DriverContext,
    { layout, members }: Omit<Arrangement, "epoch">,
  ): Member[] {
    return adapter.spansNodes(layout, config) ? members : [self];
  }

  /** Starts the process. It serves after `ready`. */
  static async spawn(
    context: DriverContext,
    to: Arrangement,
    options: SpawnOptions,
    round: SyncRound,
  ): Promise<EngineServer> {
    const { weights, owner, sleeps, reshard } = options;
    const { adapter, config, self, log } = context;
    const { layout } = to;
    const members = EngineServer.membersOf(context, to);
    const nodeRank = members.findIndex(({ instance }) => instance === self.instance);
    const { first: port, release } = await reservePorts(config.podIp);
    const addresses = await round
      .allGather(`${layout} address`, { host: config.podIp, port: port + 1 }, members)
      .catch((error) => {
        release();
        throw error;
      });
    const place = { nodes: members.length, nodeRank, rendezvous: at(addresses, 0) };
    const line = commandLine(
      adapter,
      { ...config, ...place, layout, weightsPath: weights.path, port, sleeps, reshard },
      context.environment,
    );
    log.info({ layout, argv: line.argv }, `starting ${adapter.title}`);
    const process = new EngineProcess(`${adapter.title} in ${layout}`, line, (text) => log.info({ layout }, text));
    process.ended.addEventListener("abort", release);
    const client = nodeRank === 0 ? new EngineClient(adapter, port) : undefined;
    const ended = owner ? AbortSignal.any([process.ended, owner.ended]) : process.ended;
    return new EngineServer(context, layout, members, weights, process, ended, client);
  }

  async ready(round: SyncRound): Promise<void> {
    const { adapter, clock } = this.context;
    const capacity = await this.call("start", round, async (control, client, signal) => {
      while ((await control.get("/health").catch(() => undefined)) === undefined)
        await sleep(clock, healthPollMs, signal);
      await firstTokens(client, signal);
      return adapter.capacity(control);
    });
    this.capacity = capacity;
    this.state = "awake";
  }

  async sleep(round: SyncRound): Promise<void> {
    await this.call("go to sleep", round, (control) => this.context.adapter.sleep(control));
    this.state = "asleep";
  }

  /**
   * Wakes the server if it sleeps, reloads it if its weights are not `weights`, and checks that it generates. Returns
   * the outcome of the reload, if one was needed. `proven` says that an earlier reload has been verified.
   */
  async activate(weights: CheckpointFolder, proven: boolean, round: SyncRound): Promise<ReloadOutcome | undefined> {
    const { adapter } = this.context;
    const asleep = this.state === "asleep";
    const outcome = await this.call(asleep ? "wake" : "serve again", round, async (control, client, signal) => {
      if (asleep) await adapter.wake(control);
      if (weights.serial === this.weights.serial) return void (await firstTokens(client, signal));
      const reloadable: Reloadable = {
        reload: (path) => adapter.reload(control, path),
        predict: async () => [await this.predictions(client, signal)],
        checksums: () => adapter.checksum(control),
        isIntact: async (checkpoint) => isUnchanged(checkpoint),
      };
      return reloadVerified(reloadable, this.weights, weights, proven);
    });
    this.state = outcome === undefined || outcome === "reloaded" ? "awake" : "changing";
    this.weights = weights;
    return outcome;
  }

  predict(round: SyncRound): Promise<TopTokens[]> {
    return this.call("answer its probes", round, (_, client, signal) => this.predictions(client, signal));
  }

  /** Does `work` on the first node, and gives its result to all. */
  async call<T>(
    what: string,
    round: SyncRound,
    work: (control: ControlApi, client: EngineClient, signal: AbortSignal) => Promise<T>,
    timeoutMs = this.context.config.settings.startTimeoutMs,
  ): Promise<T> {
    const { client, process } = this;
    const { clock } = this.context;
    const over = new AbortController();
    const signal = AbortSignal.any([round.signal, this.ended, over.signal]);
    const attempt = async (): Promise<T | undefined> => {
      try {
        return client && (await withDeadline(work(client.control(signal), client, signal), timeoutMs, "it", clock));
      } catch (error) {
        await sleep(clock, exitWaitMs, signal);
        throw new Error(process.explain(`did not ${what}: ${messageOf(error)}`));
      }
    };
    const before = this.state;
    this.state = "changing";
    try {
      const results = await unlessAborted(
        round.allGather(`${this.layout} ${what}`, await attempt(), this.members),
        this.ended,
      );
      process.markHealthy();
      this.state = before;
      return results[0] as T;
    } finally {
      over.abort();
    }
  }

  private predictions(client: EngineClient, signal: AbortSignal): Promise<TopTokens[]> {
    return nextTokens(client, predictionPrompts(this.capacity.maxSequenceTokens), signal);
  }
}
