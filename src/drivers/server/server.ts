import type { Environment } from "../../protocol/environment.js";
import type { Arrangement, Layout, Member } from "../../protocol/unit.js";
import { type Clock, sleep } from "../../support/clock.js";
import { at } from "../../support/collections.js";
import { withDeadline } from "../../support/deadline.js";
import { messageOf } from "../../support/errors.js";
import type { Logger } from "../../support/log.js";
import { unlessAborted } from "../../support/unless-aborted.js";
import type { Checkpoint } from "../checkpoint.js";
import type { Capacity, Control, Dialect, Site } from "../dialects/dialect.js";
import type { Round } from "../rounds.js";
import { EngineClient } from "./client.js";
import { commandLine } from "./command-line.js";
import { reserveBlock } from "./ports.js";
import { firstTokens } from "./probe.js";
import { EngineProcess } from "./process.js";

export interface Host {
  dialect: Dialect;
  site: Site;
  self: Member;
  environment: Environment;
  clock: Clock;
  log: Logger;
}

/** After a failed call, nobody knows what the server has done of it. It stays `changing`, and can only be stopped. */
export type ServerState = "changing" | "awake" | "asleep";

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
    /** Absent on all nodes but the first. */
    readonly client: EngineClient | undefined,
  ) {}

  static membersOf({ dialect, site, self }: Host, { layout, members }: Omit<Arrangement, "epoch">): Member[] {
    return dialect.spans(layout, site) ? members : [self];
  }

  /** Starts the process. It serves after `ready`. */
  static async spawn(host: Host, to: Arrangement, weights: Checkpoint, sleeps: boolean, round: Round): Promise<Server> {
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
      { ...site, ...place, layout, weightsPath: weights.path, port, sleeps },
      host.environment,
    );
    log.info({ layout, argv: line.argv }, `starting ${dialect.title}`);
    const process = new EngineProcess(`${dialect.title} in ${layout}`, line, (text) => log.info({ layout }, text));
    process.ended.addEventListener("abort", release);
    const client = nodeRank === 0 ? new EngineClient(dialect, port) : undefined;
    return new Server(host, layout, members, weights, process, client);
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

  /** Makes it serve `weights`, whatever it missed while it slept, and sees it make a token. */
  async rouse(weights: Checkpoint, round: Round): Promise<void> {
    const { dialect } = this.host;
    const asleep = this.state === "asleep";
    await this.call(asleep ? "wake" : "serve again", round, async (control, client, signal) => {
      if (asleep) await dialect.wake(control);
      if (weights.serial !== this.weights.serial) await dialect.reload(control, weights.path);
      await firstTokens(client, signal);
    });
    this.weights = weights;
    this.state = "awake";
  }

  /** Does `work` on the first node, and gives its result to all. */
  async call<T>(
    what: string,
    round: Round,
    work: (control: Control, client: EngineClient, signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const { client, process } = this;
    const { site, clock } = this.host;
    const over = new AbortController();
    const signal = AbortSignal.any([round.signal, process.ended, over.signal]);
    const attempt = async (): Promise<T | undefined> => {
      try {
        return (
          client &&
          (await withDeadline(work(client.control(signal), client, signal), site.settings.startTimeoutMs, "it", clock))
        );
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
        process.ended,
      );
      process.seenWell();
      this.state = before;
      return results[0] as T;
    } finally {
      over.abort();
    }
  }
}
