import { type ChildProcess, fork } from "node:child_process";
import { once } from "node:events";
import { createRequire } from "node:module";
import { dirname } from "node:path";
import { createInterface } from "node:readline";
import { parseArgs } from "node:util";
import Table from "cli-table3";
import { startBroker } from "../src/bus/broker.js";
import type { NatsAccess } from "../src/protocol/bus.js";
import { variables } from "../src/protocol/environment.js";
import { GatewayClient } from "../src/rollout/client.js";
import { systemClock } from "../src/support/clock.js";
import { at, range } from "../src/support/collections.js";
import type { Run, SourceSettings } from "./gateway/source.js";

const { resolve } = createRequire(import.meta.url);
const service = { namespace: "bench", name: "streams" };

/**
 * What the gateway adds to open streams: the time from the end of a step until the client has its token, beside
 * the same streams served straight from their source. `--redis URL` turns the Redis journal on; `--nats URL` takes
 * a real server in place of local mode's broker.
 */
export async function run(args: string[]): Promise<void> {
  const options = {
    nats: { type: "string" },
    redis: { type: "string" },
    streams: { type: "string", default: "1000" },
    tokens: { type: "string", default: "100" },
  } as const;
  const { values } = parseArgs({ args, options });
  const streams = Number(values.streams);
  const broker = await startBroker();
  const nats = values.nats ? { url: values.nats } : broker.access;
  const settings: SourceSettings = { nats, service };
  const source = fork(resolve("#dist/bench/gateway/source.js"), { env: { SOURCE_SETTINGS: JSON.stringify(settings) } });
  const gateway = forkGateway(nats, values.redis);
  try {
    const [[sourcePort], gatewayPort] = await Promise.all([once(source, "message"), portOf(gateway)]);
    const table = new Table({
      head: [
        "Step, ms",
        "Streams per step",
        "Direct, ms",
        "Gateway, ms",
        "Added, ms",
        "Gateway p99, ms",
        "Tokens/s",
        "Of direct",
        "Gateway CPU, µs/token",
      ],
      style: { head: [], border: [] },
    });
    // The last plan has no pause between steps, so it shows the most that either side can carry.
    for (const [stepMs, batch] of [
      [100, 50],
      [100, streams],
      [0, streams],
    ] as const) {
      const plan = { streams, batch, tokens: Number(values.tokens), stepMs };
      const direct = await measure(sourcePort, source, plan);
      const cpuBefore = await cpuSeconds(gatewayPort);
      const through = await measure(gatewayPort, source, plan);
      // This includes opening and closing the streams.
      const cpuPerToken = ((await cpuSeconds(gatewayPort)) - cpuBefore) / (streams * plan.tokens);
      const times = [direct.medianMs, through.medianMs, through.medianMs - direct.medianMs, through.p99Ms];
      const share = (100 * through.tokensPerSecond) / direct.tokensPerSecond;
      table.push([
        stepMs,
        batch,
        ...times.map((ms) => ms.toFixed(2)),
        Math.round(through.tokensPerSecond),
        `${share.toFixed(0)}%`,
        Math.round(cpuPerToken * 1e6),
      ]);
    }
    console.log(`${streams} streams; median delay; journal in ${values.redis ? "Redis" : "memory"}`);
    console.log(table.toString());
  } finally {
    source.kill();
    if (gateway.kill()) await once(gateway, "exit");
    await broker.close();
  }
}

function forkGateway(nats: NatsAccess, redisUrl: string | undefined): ChildProcess {
  const modelPath = dirname(resolve("#root/test/fixtures/models/qwen3-moe/config.json"));
  const env = {
    [variables.config]: JSON.stringify({ service, modelPath }),
    [variables.natsUrl]: nats.url,
    [variables.natsToken]: nats.token,
    [variables.redisUrl]: redisUrl,
  };
  return fork(resolve("#dist/src/cli/main.js"), ["gateway"], { env, stdio: ["ignore", "ignore", "pipe", "ipc"] });
}

async function portOf({ stderr }: ChildProcess): Promise<number> {
  let last = "";
  for await (last of stderr ? createInterface(stderr) : []) {
    const port = /"port":(\d+)/.exec(last)?.[1];
    if (port) return Number(port);
  }
  throw new Error(`the gateway did not start: ${last}`);
}

async function cpuSeconds(port: number): Promise<number> {
  const metrics = await (await fetch(`http://127.0.0.1:${port}/metrics`)).text();
  return Number(/^process_cpu_seconds_total (.+)$/m.exec(metrics)?.[1]);
}

async function measure(
  port: number,
  source: ChildProcess,
  plan: Run,
): Promise<Record<"medianMs" | "p99Ms" | "tokensPerSecond", number>> {
  const client = new GatewayClient(`http://127.0.0.1:${port}`, undefined, new AbortController().signal);
  const delays: number[] = [];
  let firstStepAt = Number.POSITIVE_INFINITY;
  source.send(plan);
  const body = { prompt: [5], max_tokens: plan.tokens, logprobs: 0 };
  await Promise.all(
    range(plan.streams).map((stream) =>
      client.complete(body, `${plan.stepMs}/${plan.batch}/${stream}`, ({ logprobs }) => {
        const stepAt = at(logprobs.token_logprobs, 0);
        firstStepAt = Math.min(firstStepAt, stepAt);
        delays.push(systemClock.now() - stepAt);
      }),
    ),
  );
  const tokensPerSecond = (1000 * delays.length) / (systemClock.now() - firstStepAt);
  client.close();
  delays.sort((a, b) => a - b);
  const quantile = (share: number): number => at(delays, Math.floor(share * delays.length));
  return { medianMs: quantile(0.5), p99Ms: quantile(0.99), tokensPerSecond };
}
