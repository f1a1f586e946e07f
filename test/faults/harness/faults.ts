import { setTimeout as delay } from "node:timers/promises";
import type { TestServer } from "../../support/servers.js";
import { type Installation, service } from "./installation.js";
import type { PodProcess } from "./pod-process.js";

/** What a fault is given. A tripped agent stands still until the fault first waits. */
export interface FaultContext {
  installation: Installation;
  /** The agent to harm, if any is. */
  agent: PodProcess;
  /** If no such process runs just now, the fault is tried again. */
  find(role: string): PodProcess | undefined;
  /** Lets the tripped agent go on. */
  release(): Promise<void>;
  /** How long a fault lasts that waits for nothing else. */
  ms: number;
  until(awaited: string, check: () => unknown): Promise<unknown>;
  /** Resolves once a request that is sent from now on has been served. */
  servesOn(): Promise<void>;
}

export type FaultName = keyof typeof faults;

/** Each does its harm before it releases the agent, and has undone it when it resolves. */
export const faults = {
  "kill an agent": ({ agent, release }) => kill(agent, release),
  "freeze an agent": (context) => freeze(context.agent, context),
  "freeze an agent until it is given up": ({ installation, agent, release, until, ms }) =>
    freezeUntil(agent, release, async () => {
      const given = () => installation.unit?.message?.startsWith("waiting for the agent");
      const name = agent.role.replace(" ", ` ${service.name}/0/`);
      await Promise.all([until("the operator to miss the agent", given), delay(ms)]);
      await until("NATS to drop the agent", async () => !(await installation.natsClients()).includes(name));
    }),
  "cut the direct streams": ({ installation, release }) => {
    for (const one of installation.agents) one.order({ type: "cut" });
    return release();
  },
  "kill the gateway": ({ find, release }) => kill(find("gateway"), release),
  "freeze the gateway": (context) => freeze(context.find("gateway"), context),
  "kill the rollout runner": ({ find, release }) => kill(find("rollout"), release),
  "kill the operator": async ({ installation, find, release, servesOn }) => {
    const operator = find("operator");
    if (!operator) return release();
    operator.kill();
    await installation.cluster.delete(operator.pod);
    await release().then(servesOn);
    await installation.startOperator();
  },
  "freeze the operator": ({ find, release, servesOn }) => freezeUntil(find("operator"), release, servesOn),
  "stop the API server": async ({ installation, release, servesOn }) => {
    installation.api.stop();
    await release().then(servesOn);
    await installation.api.start();
  },
  "kill NATS": async ({ installation, release, until, ms }) => {
    await installation.nats.stop().then(release);
    for (const one of installation.processes.filter(({ alive, port }) => alive && port)) {
      await until(`the ${one.role} to say that it is not ready`, async () => !(await one.isReady()));
    }
    await delay(ms);
    await installation.nats.restart();
  },
  "freeze NATS": ({ installation, release, ms }) => freezeUntil(controlOf(installation.nats), release, () => delay(ms)),
  "kill Redis": async ({ installation, release, servesOn }) => {
    await installation.redis.stop().then(release).then(servesOn);
    await installation.redis.restart();
  },
  "freeze Redis": ({ installation, release, servesOn }) =>
    freezeUntil(controlOf(installation.redis), release, servesOn),
} satisfies Record<string, (context: FaultContext) => Promise<void>>;

type Freezable = Pick<PodProcess, "freeze" | "thaw">;

function kill(victim: PodProcess | undefined, release: FaultContext["release"]): Promise<void> {
  victim?.kill();
  return release();
}

function freeze(victim: PodProcess | undefined, { release, ms }: FaultContext): Promise<void> {
  return freezeUntil(victim, release, () => delay(ms));
}

async function freezeUntil(
  victim: Freezable | undefined,
  release: FaultContext["release"],
  over: () => Promise<unknown>,
): Promise<void> {
  victim?.freeze();
  await release().then(over);
  await victim?.thaw();
}

function controlOf({ pid }: TestServer): Freezable {
  return { freeze: () => process.kill(pid, "SIGSTOP"), thaw: async () => void process.kill(pid, "SIGCONT") };
}
