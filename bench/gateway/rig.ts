import { type ChildProcess, fork } from "node:child_process";
import { once } from "node:events";
import { createRequire } from "node:module";
import { createInterface } from "node:readline";
import { envVars } from "../../src/protocol/environment.js";
import { GatewayClient } from "../../src/rl/rollout/gateway-client.js";
import { systemClock } from "../../src/support/clock.js";
import { at, range } from "../../src/support/collections.js";
import { startNats, startRedis } from "../../test/support/servers.js";
import type { Case } from "./cases.js";
import type { SourceSettings } from "./engines.js";
import type { Timeline } from "./source.js";

const { resolve } = createRequire(import.meta.url);
const service = { namespace: "bench", name: "streams" };

export interface Rig {
  source: ChildProcess;
  directUrl: string;
  relayUrl: string;
  gatewayUrl: string;
}

export interface Figures {
  tokensPerSecond: number;
  /** Of each token, from the engine's giving it out to the client's having parsed it. */
  delaysMs: number[];
}

/** Runs `work` with NATS, Redis, a gateway, a bare relay and an engine, each in its own process. */
export async function withRig<T>(
  engine: Case["engine"],
  modelPath: string,
  work: (rig: Rig) => Promise<T>,
): Promise<T> {
  const [nats, redis] = await Promise.all([startNats(), startRedis()]);
  const settings: SourceSettings = { nats: nats.access, service, modelPath, engine };
  const start = (name: string): ChildProcess =>
    fork(resolve(`#dist/bench/gateway/${name}.js`), {
      env: { ...process.env, SOURCE_SETTINGS: JSON.stringify(settings) },
    });
  const [source, relay] = [start("source"), start("relay")];
  const env = {
    [envVars.config]: JSON.stringify({ service, modelPath }),
    [envVars.natsUrl]: nats.url,
    [envVars.redisUrl]: redis.url,
  };
  const gateway = fork(resolve("#dist/src/cli/main.js"), ["gateway"], {
    env,
    stdio: ["ignore", "ignore", "pipe", "ipc"],
  });
  const died = Object.entries({ engine: source, relay }).map(([name, child]) =>
    once(child, "exit").then(() => Promise.reject(new Error(`the ${name}'s process ended`))),
  );
  const measureAll = async (): Promise<T> => {
    const ports = await Promise.all([sentPort(source), sentPort(relay), portOf(gateway)]);
    const [directUrl = "", relayUrl = "", gatewayUrl = ""] = ports.map((port) => `http://127.0.0.1:${port}`);
    return work({ source, directUrl, relayUrl, gatewayUrl });
  };
  try {
    return await Promise.race([measureAll(), ...died]);
  } finally {
    source.kill();
    relay.kill();
    if (gateway.kill()) await once(gateway, "exit");
    await Promise.all([nats.stop(), redis.stop()]);
  }
}

/** Reads a case's streams from `url`, with the rollout runner's client. */
export async function measure({ source }: Rig, url: string, plan: Case): Promise<Figures> {
  source.send(plan);
  await once(source, "message");
  const timeline = once(source, "message");
  const client = new GatewayClient(url, undefined, new AbortController().signal);
  const sampling = { max_tokens: plan.tokens, temperature: 1, top_k: 0, top_p: 1, ignore_eos: true };
  const read = async (seed: number): Promise<number[]> => {
    const times: number[] = [];
    // An empty key leaves the gateway to name the journal's entry, as it does for most clients.
    await client.complete({ prompt: [5 + (seed % 200)], seed, return_token_ids: true, ...sampling }, "", (choice) => {
      for (const _ of choice.token_ids) times.push(systemClock.now());
    });
    if (times.length !== plan.tokens) throw new Error(`a stream had ${times.length} of ${plan.tokens} tokens`);
    return times;
  };
  const readAt = await Promise.all(range(plan.streams).map(read)).finally(client.close);
  const [{ startedAt, madeAt }] = (await timeline) as [Timeline];
  const endedAt = Math.max(...readAt.map((times) => at(times, plan.tokens - 1)));
  return {
    tokensPerSecond: (1000 * plan.streams * plan.tokens) / (endedAt - startedAt),
    delaysMs: readAt.flatMap((times, seed) => times.map((time, token) => time - at(at(madeAt, seed), token))),
  };
}

export async function gatewayMetric({ gatewayUrl }: Rig, name: string): Promise<number> {
  const metrics = await (await fetch(`${gatewayUrl}/metrics`)).text();
  return Number(new RegExp(`^${name} (.+)$`, "m").exec(metrics)?.[1]);
}

async function sentPort(child: ChildProcess): Promise<number> {
  return (await once(child, "message"))[0];
}

async function portOf({ stderr }: ChildProcess): Promise<number> {
  let last = "";
  for await (last of stderr ? createInterface(stderr) : []) {
    const port = /"port":(\d+)/.exec(last)?.[1];
    if (port) return Number(port);
  }
  throw new Error(`the gateway did not start: ${last}`);
}
