import type { Environment } from "../../protocol/environment.js";
import type { Arrangement, Layout, Member } from "../../protocol/unit.js";
import { type Clock, sleep } from "../../support/clock.js";
import { at } from "../../support/collections.js";
import { withDeadline } from "../../support/deadline.js";
import { messageOf } from "../../support/errors.js";
import type { Logger } from "../../support/log.js";
import { unlessAborted } from "../../support/unless-aborted.js";
import { type Checkpoint, isUnchanged } from "../checkpoint.js";
import type { Capacity, Control, Dialect, Launch, Site } from "../dialects/dialect.js";
import type { Handover } from "../reshard/handover.js";
import type { Round } from "../rounds.js";
import { type Reloadable, type ReloadOutcome, reloadVerified } from "../verified-reload.js";
import { EngineClient } from "./client.js";
import { commandLine } from "./command-line.js";
import { reserveBlock } from "./ports.js";
import { nextTokens, type Prediction, predictionPrompts } from "./predictions.js";
import { firstTokens } from "./probe.js";
import { EngineProcess } from "./process.js";

export interface Host {
  dialect: Dialect;
  site: Site;
  self: Member;
  environment: Environment;
  /** The memory that the pod may use. */
  hostBytes: number;
  handover: Handover;
  clock: Clock;
  log: Logger;
}

/** After a failed call, nobody knows what the server has done of it. It stays `changing`, and can only be stopped. */
export type ServerState = "changing" | "awake" | "asleep" | "paused";

export interface SpawnOptions extends Pick<Launch, "sleeps" | "reshard"> {
  weights: Checkpoint;
  /** The server whose memory this one maps, and which it therefore cannot outlive. */
  owner?: Server;
}

const healthPollMs = 250;
/** A call that fails is usually the first sign of a death, whose log says more. */
const lastWordsMs = 10_000;

/**
 * This node's process of the server for one layout. When the server spans nodes, only the first has routes; there,
 * every node makes the same calls, and the others wait for the first.
 */
export class Server {
  state: ServerState = "changing";
  capacity: Capacity = { maxSequenceTokens: 0, kvTokens: 0 };

  private constructor(
    private readonly host: Host,
    readonly layout: Layout,
    /** The nodes that it spans. */
    readonly members: Member[],
    public weights: Checkpoint,
    readonly process: EngineProcess,
    /** Aborts when it can serve no more, with an error that quotes the log. */
    readonly ended: AbortSignal,
    /** Absent on all nodes but the first. */
    readonly client: EngineClient | undefined,
  ) {}

  static membersOf({ dialect, site, self }: Host, { layout, members }: Omit<Arrangement, "epoch">): Member[] {
    return dialect.spans(layout, site) ? members : [self];
  }

  /** Starts the process. It serves after `ready`. */
  static async spawn(host: Host, to: Arrangement, options: SpawnOptions, round: Round): Promise<Server> {
    const { weights, owner, sleeps, reshard } = options;
    const { dialect, site, self, log } = host;
    const { layout } = to;
    const members = Server.membersOf(host, to);
    const nodeRank = members.findIndex(({ instance }) => instance === self.instance);
    const { first: port, release } = await reserveBlock(site.podIp);
    const addresses = await round
      .meet(`${layout} address`, { host: site.podIp, port: port + 1 }, members)
      .catch((error) => {
        release();
        throw error;
      });
    const place = { nodes: members.length, nodeRank, rendezvous: at(addresses, 0) };
    const line = commandLine(
      dialect,
      { ...site, ...place, layout, weightsPath: weights.path, port, sleeps, reshard },
      host.environment,
    );
    log.info({ layout, argv: line.argv }, `starting ${dialect.title}`);
    const process = new EngineProcess(`${dialect.title} in ${layout}`, line, (text) => log.info({ layout }, text));
    process.ended.addEventListener("abort", release);
    const client = nodeRank === 0 ? new EngineClient(dialect, port) : undefined;
    const ended = owner ? AbortSignal.any([process.ended, owner.ended]) : process.ended;
    return new Server(host, layout, members, weights, process, ended, client);
  }

  async ready(round: Round): Promise<void> {
    const { dialect, clock } = this.host;
    const capacity = await this.call("start", round, async (control, client, signal) => {
      while ((await control.get("/health").catch(() => undefined)) === undefined)
        await sleep(clock, healthPollMs, signal);
      await firstTokens(client, signal);
      return dialect.capacity(control);
    });
    this.capacity = capacity;
    this.state = "awake";
  }

  async sleep(round: Round): Promise<void> {
    await this.call("go to sleep", round, (control) => this.host.dialect.sleep(control));
    this.state = "asleep";
  }

  /**
   * Makes it serve `weights`, whatever it missed while it slept, and sees it make a token. Returns the outcome of the
   * reload, if one was needed. `proven` says that reloads are known to be faithful.
   */
  async rouse(weights: Checkpoint, proven: boolean, round: Round): Promise<ReloadOutcome | undefined> {
    const { dialect } = this.host;
    const asleep = this.state === "asleep";
    const outcome = await this.call(asleep ? "wake" : "serve again", round, async (control, client, signal) => {
      if (asleep) await dialect.wake(control);
      if (weights.serial === this.weights.serial) return void (await firstTokens(client, signal));
      const reloadable: Reloadable = {
        reload: (path) => dialect.reload(control, path),
        predict: async () => [await this.predictions(client, signal)],
        checksums: () => dialect.checksum(control),
        isIntact: async (checkpoint) => isUnchanged(checkpoint),
      };
      return reloadVerified(reloadable, this.weights, weights, proven);
    });
    this.state = outcome === undefined || outcome === "reloaded" ? "awake" : "changing";
    this.weights = weights;
    return outcome;
  }

  predict(round: Round): Promise<Prediction[]> {
    return this.call("answer its probes", round, (_, client, signal) => this.predictions(client, signal));
  }

  /** Does `work` on the first node, and gives its result to all. */
  async call<T>(
    what: string,
    round: Round,
    work: (control: Control, client: EngineClient, signal: AbortSignal) => Promise<T>,
    timeoutMs = this.host.site.settings.startTimeoutMs,
  ): Promise<T> {
    const { client, process } = this;
    const { clock } = this.host;
    const over = new AbortController();
    const signal = AbortSignal.any([round.signal, this.ended, over.signal]);
    const attempt = async (): Promise<T | undefined> => {
      try {
        return client && (await withDeadline(work(client.control(signal), client, signal), timeoutMs, "it", clock));
      } catch (error) {
        await sleep(clock, lastWordsMs, signal);
        throw new Error(process.explain(`did not ${what}: ${messageOf(error)}`));
      }
    };
    const before = this.state;
    this.state = "changing";
    try {
      const results = await unlessAborted(
        round.meet(`${this.layout} ${what}`, await attempt(), this.members),
        this.ended,
      );
      process.seenWell();
      this.state = before;
      return results[0] as T;
    } finally {
      over.abort();
    }
  }

  private predictions(client: EngineClient, signal: AbortSignal): Promise<Prediction[]> {
    return nextTokens(client, predictionPrompts(this.capacity.maxSequenceTokens), signal);
  }
}
