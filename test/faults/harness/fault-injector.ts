import { once } from "node:events";
import { setTimeout as delay } from "node:timers/promises";
import { range } from "../../../src/support/collections.js";
import type { AgentWatcher } from "./agent-watcher.js";
import type { Changes } from "./changes.js";
import { type FaultContext, faults } from "./faults.js";
import { type Installation, nodes, service } from "./installation.js";
import { updateMoments } from "./moments.js";
import type { Injection } from "./plan.js";
import type { PodProcess } from "./pod-process.js";
import type { SeededRandom } from "./seeded-random.js";
import type { Streams } from "./streams.js";
import { until } from "./until.js";

const maxTries = 8;

interface Parts {
  installation: Installation;
  watch: AgentWatcher;
  changes: Changes;
  streams: Streams;
  random: SeededRandom;
  signal: AbortSignal;
}

/** Brings a moment about, injects a fault in it, and waits for the service to heal by itself. */
export class FaultInjector {
  constructor(private readonly parts: Parts) {}

  /** Resolves to the seconds from the fault's end until a request and a switch have both succeeded. */
  async inject(injection: Injection): Promise<number> {
    for (const tries of range(maxTries)) {
      await this.resetBackoff();
      const { hit, endedMs } = await this.attempt({ ...injection, fraction: injection.fraction / 4 ** tries });
      await this.awaitRecovery(endedMs);
      if (hit) return (performance.now() - endedMs) / 1000;
      this.parts.installation.log("that did not count");
    }
    throw new Error(`it missed ${maxTries} times: it came late, found no victim, or the unit failed with no operator`);
  }

  private async attempt(injection: Injection): Promise<{ hit: boolean; endedMs: number }> {
    const { installation, random, watch, streams, signal } = this.parts;
    const slots = range(Math.min(nodes, injection.nodes ?? nodes));
    const armed = await until("an agent", () => installation.find(`agent ${random.pick(slots)}`), signal);
    const { late, ended } = await this.reach(injection, armed);
    installation.log(`injection: ${JSON.stringify(injection)}, with the ${armed.role} tripped`);
    let hit = !late;
    const context: FaultContext = {
      installation,
      agent: random.pick(installation.agents),
      ms: injection.ms,
      find(role) {
        hit &&= installation.find(role) !== undefined;
        return installation.find(role);
      },
      release: () => armed.resume(),
      until: (awaited, check) => until(awaited, check, signal),
      async servesOn() {
        const sinceMs = performance.now();
        const served = (): boolean => streams.lastServedSentMs > sinceMs;
        // On a machine so busy that a step times out, the unit does need its operator.
        const failed = (): boolean =>
          watch.agents.some(({ phase }) => phase === "failed") && watch.failedAtMs > sinceMs;
        await until("a request to be served meanwhile", () => served() || failed(), signal);
        hit &&= served();
      },
    };
    await (late ? armed.resume() : faults[injection.fault](context));
    const endedMs = performance.now();
    installation.log("the fault is over");
    await ended;
    return { hit, endedMs };
  }

  /** Resolves once the agent stands still in the moment. `ended` is the end of the change that brought it there. */
  private async reach(injection: Injection, agent: PodProcess): Promise<{ late?: boolean; ended?: Promise<void> }> {
    const { installation, changes, signal } = this.parts;
    const { moment, fraction } = injection;
    if (moment === "serving") return delay(200 * fraction, {});
    let trip: { late: boolean } | undefined;
    const tripped = once(agent.news, "tripped").then(([news]) => {
      trip = news;
    });
    agent.order({ type: "arm", moment, fraction });
    await agent.resume();
    const provoke = async (): Promise<void> => {
      if (moment === "loading") {
        installation.agents.find((one) => one !== agent)?.kill();
        await until("the unit to load", () => trip, signal);
      }
      for (let tries = 0; !trip; tries++) {
        if (tries === maxTries) throw new Error(`the ${agent.role} never came to be ${moment}`);
        await (updateMoments.some((one) => one === moment) ? changes.update() : changes.switch(injection.nodes));
      }
    };
    const ended = provoke();
    await Promise.race([tripped, ended]);
    return { late: trip?.late, ended };
  }

  private async awaitRecovery(sinceMs: number): Promise<void> {
    const { installation, changes, streams, signal } = this.parts;
    await until("a request to be served", () => streams.lastServedSentMs > sinceMs, signal);
    await until("a switch to succeed", () => changes.switch(nodes), signal);
    const users = async (): Promise<string> => String(await installation.redisClient.client("LIST"));
    await until("the gateway to log in to Redis", async () => (await users()).includes("user=moeshift."), signal);
  }

  /** A unit that fails again within ten minutes waits ever longer to reload. Here each fault counts as a first. */
  private async resetBackoff(): Promise<void> {
    const { cluster } = this.parts.installation;
    const stored = cluster.get("MoEService", service);
    if (!stored?.status) return;
    const units = stored.status.units.map((unit) => ({ ...unit, failures: undefined }));
    await cluster.updateStatus<"MoEService">({ ...stored, status: { ...stored.status, units } });
  }
}
