import { type ChildProcess, spawn } from "node:child_process";
import { once } from "node:events";
import { createRequire } from "node:module";
import OpenAI from "openai";
import { expect, onTestFinished } from "vitest";
import { type GatewayOptions, startGateway } from "../../src/gateway/gateway.js";
import { loadTextModel } from "../../src/model/tokenizer/text-model.js";
import { type GatewayConfigInput, gatewayConfigSchema } from "../../src/protocol/gateway-config.js";
import { systemClock } from "../../src/support/clock.js";
import { silentLogger } from "../../src/support/log.js";
import { eventually } from "../support/eventually.js";
import { FakeAgent, type FakeAgentOptions } from "../support/fake-agent.js";
import { scratchFolder } from "../support/fixtures.js";
import { MemoryBus } from "../support/memory-bus.js";
import { writeByteModel } from "./byte-model.js";

export const service = { namespace: "team", name: "demo" };

export function modelFolder() {
  const folder = scratchFolder();
  writeByteModel(folder);
  return folder;
}

type Options = Partial<Omit<GatewayOptions, "config">> & { config?: Partial<GatewayConfigInput> };

/** A gateway on a loopback port that ends with the test. */
export async function openGateway({ bus = new MemoryBus(), clock = systemClock, ...options }: Options = {}) {
  const limits = { drainMs: 0, ...options.config?.limits };
  const config = gatewayConfigSchema.parse({ service, modelPath: modelFolder(), ...options.config, limits });
  const model = await loadTextModel(config.modelPath);
  const keys = { api: [], control: [] };
  const gateway = await startGateway({
    host: "127.0.0.1",
    log: silentLogger,
    keys,
    ...options,
    config,
    bus,
    clock,
    model,
  });
  let closing: Promise<void> | undefined;
  const close = () => {
    closing ??= gateway.close();
    return closing;
  };
  onTestFinished(close);
  const addAgent = async (agentOptions: FakeAgentOptions = {}) => {
    const agent = new FakeAgent(bus, clock, service, agentOptions);
    onTestFinished(() => agent.stop());
    agent.report();
    await bus.flush();
    return agent;
  };
  return { ...clientOf(gateway.port), bus, addAgent, close };
}

/** A gateway with one agent that generates by itself. */
export async function openService(options: Options = {}) {
  const gateway = await openGateway(options);
  return { ...gateway, agent: await gateway.addAgent({ stepMs: 1 }) };
}

export function clientOf(port: number) {
  const url = `http://127.0.0.1:${port}`;
  const post = (path: string, body: unknown, { headers, signal }: { headers?: object; signal?: AbortSignal } = {}) =>
    fetch(url + path, {
      method: "POST",
      headers: { "Content-Type": "application/json", ...headers },
      body: typeof body === "string" ? body : JSON.stringify(body),
      signal,
    });
  const metric = async (name: string) => {
    const lines = (await (await fetch(`${url}/metrics`)).text()).split("\n");
    return Number(lines.find((line) => line.startsWith(`moeshift_gateway_${name} `))?.split(" ")[1] ?? 0);
  };
  return { port, url, post, metric, client: new OpenAI({ baseURL: `${url}/v1`, apiKey: "unused", maxRetries: 0 }) };
}

export async function collect<T>(stream: AsyncIterable<T> | PromiseLike<AsyncIterable<T>>) {
  const items: T[] = [];
  for await (const item of await stream) items.push(item);
  return items;
}

export const holds = (agent: FakeAgent, sequences: number) =>
  eventually(() => expect(agent.sequences).toHaveLength(sequences));

/** Runs a pod's entry point as its own process. */
export function startPod(role: "gateway" | "rollout", config: object, variables: Record<string, string>) {
  const cli = createRequire(import.meta.url).resolve("#dist/src/cli/main.js");
  const env = { MOESHIFT_CONFIG: JSON.stringify(config), ...variables };
  const child: ChildProcess = spawn(process.execPath, [cli, role], { env, stdio: ["ignore", "ignore", "pipe"] });
  const pod = { child, log: "", exited: once(child, "close").then(([code]) => code) };
  child.stderr?.on("data", (data) => {
    pod.log += data;
  });
  onTestFinished(() => void child.kill("SIGKILL"));
  return pod;
}
