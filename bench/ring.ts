import { type ChildProcess, spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import Table from "cli-table3";
import { startBroker } from "../src/distributed/bus/broker.js";
import { generateModel } from "../src/model/synthetic/generate.js";
import { presets } from "../src/model/synthetic/presets.js";
import { defaultSamplingParams } from "../src/protocol/generation.js";
import type { Arrangement } from "../src/protocol/unit.js";
import { at, range } from "../src/support/collections.js";
import { InputError } from "../src/support/errors.js";
import { formatBytes, formatDuration } from "../src/support/format.js";
import type { NodeSetup, Order, Taken } from "./ring/node.js";
import { withScratchFolder } from "./support/scratch.js";
import { median, repeated } from "./support/statistics.js";

interface Unit {
  /** Milliseconds to the first token. */
  prefill(length: number): Promise<number>;
  /** KV pages and working buffers, on the node that has most. */
  usedBytes(): Promise<number>;
}

type Setup = Omit<NodeSetup, "self" | "arrangement">;

const warmUpTokens = 1024;
const { num_hidden_layers, num_key_value_heads, head_dim } = presets.demo;
const kvBytesPerToken = 2 * num_hidden_layers * num_key_value_heads * head_dim * Float32Array.BYTES_PER_ELEMENT;

/**
 * The time to the first token of long prompts on one node, and in `cp` on several. Each node has one core. The limit
 * is what the cores give when each prefills a whole prompt of its own, with no ring.
 */
export async function run(args: string[]): Promise<void> {
  const text = (value: string): { type: "string"; default: string } => ({ type: "string", default: value });
  const options = { tokens: text("8192"), cores: text("0,1"), repeats: text("3"), ring: text("auto") };
  const { values } = parseArgs({ args, options });
  const [tokens, repeats, cores] = [Number(values.tokens), Number(values.repeats), values.cores.split(",")];
  if (!(Number.isInteger(tokens) && tokens >= 4 && repeats >= 1 && cores.length > 1)) {
    throw new InputError("give --tokens of at least 4, --repeats of at least 1, and two or more --cores, as in 0,1");
  }
  const lengths = [4, 2, 1].map((part) => Math.floor(tokens / part));

  const nodes = `${cores.length} nodes`;
  const head = ["Tokens", "1 node", nodes, "Speed-up", "Limit", "Memory, 1 node", `Memory, each of ${nodes}`];
  const table = new Table({ head, style: { head: [], border: [], compact: true } });
  const broker = await startBroker();
  const children: ChildProcess[] = [];
  await withScratchFolder(async (folder) => {
    const modelPath = join(folder, "model");
    await generateModel(modelPath, { config: { ...presets.demo, max_position_embeddings: tokens + 1 }, seed: 0 });
    const start = (own: string[]): Promise<Unit> =>
      startUnit(
        { modelPath, nats: broker.access, ring: values.ring },
        own,
        Math.min(warmUpTokens, tokens / 4),
        children,
      );
    const [ring, singles] = [await start(cores), await Promise.all(cores.map((core) => start([core])))];
    for (const length of lengths) table.push(await compare(ring, singles, length, repeats));
  }).finally(() => {
    for (const child of children) child.kill();
    return broker.close();
  });
  console.log(`${table.toString()}\nTimes are medians of ${repeats}. Memory is KV pages and working buffers.`);
}

/** The three take turns, so that a change in the machine's speed hits all. */
async function compare(ring: Unit, singles: Unit[], length: number, repeats: number): Promise<string[]> {
  const turns = await repeated(repeats, async (turn) => ({
    alone: await at(singles, turn % singles.length).prefill(length),
    together: await ring.prefill(length),
    apart: Math.max(...(await Promise.all(singles.map((unit) => unit.prefill(length))))),
  }));
  const ms = (side: keyof (typeof turns)[number]): number => median(turns.map((turn) => turn[side]));
  const ratios = [ms("alone") / ms("together"), (singles.length * ms("alone")) / ms("apart")];
  return [
    String(length),
    ...[ms("alone"), ms("together")].map(formatDuration),
    ...ratios.map((ratio) => `${ratio.toFixed(2)}×`),
    ...[await at(singles, 0).usedBytes(), await ring.usedBytes()].map(formatBytes),
  ];
}

async function startUnit(setup: Setup, cores: string[], warmUp: number, children: ChildProcess[]): Promise<Unit> {
  const members = cores.map((_, node) => ({ node, instance: `node-${children.length + node}` }));
  const arrangement: Arrangement = { epoch: 1 + children.length, layout: cores.length > 1 ? "cp" : "tp", members };
  const script = fileURLToPath(new URL("./ring/node.js", import.meta.url));
  const nodes = members.map((self) => {
    const command = [process.execPath, script, JSON.stringify({ ...setup, self, arrangement })];
    return spawn("taskset", ["-c", at(cores, self.node), ...command], { stdio: ["ignore", 1, 2, "ipc"] });
  });
  children.push(...nodes);
  let serial = 0;
  const prefill = async (length: number): Promise<number> => {
    const promptTokenIds = range(length).map(() => randomInt(presets.demo.vocab_size));
    const samples = [{ index: 0, tokenIds: [] }];
    const startedAtMs = performance.now();
    await ask(at(nodes, 0), {
      id: `bench:${++serial}`,
      promptTokenIds,
      samples,
      sampling: defaultSamplingParams,
      priority: 0,
    });
    return performance.now() - startedAtMs;
  };
  const usedBytes = async (): Promise<number> => {
    const taken = (await Promise.all(nodes.map((node) => ask(node, "memory")))) as Taken[];
    const kvBytes = (kvBytesPerToken * at(taken, 0).kvTokens) / nodes.length;
    return kvBytes + Math.max(...taken.map(({ workspaceBytes }) => workspaceBytes));
  };

  await Promise.all(nodes.map((node) => ask(node)));
  await prefill(warmUp);
  return { prefill, usedBytes };
}

/** The node's next message. */
function ask(node: ChildProcess, order?: Order): Promise<unknown> {
  return new Promise((resolve, reject) => {
    const ended = (cause: unknown): void => reject(new InputError(`a node under taskset has ended: ${cause}`));
    node.once("exit", ended).once("error", ended);
    node.once("message", (message) => {
      node.off("exit", ended).off("error", ended);
      resolve(message);
    });
    if (order) node.send(order);
  });
}
