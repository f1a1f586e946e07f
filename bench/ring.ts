import { type ChildProcess, spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { parseArgs } from "node:util";
import Table from "cli-table3";
import { startBroker } from "../src/bus/broker.js";
import { generateModel } from "../src/model/generate/model.js";
import { presets } from "../src/model/generate/presets.js";
import { plainSampling } from "../src/protocol/plain-sampling.js";
import type { Arrangement } from "../src/protocol/unit.js";
import { at, range } from "../src/support/collections.js";
import { InputError } from "../src/support/errors.js";
import { bytes, duration } from "../src/support/words.js";
import type { NodeSetup, Order } from "./ring/node.js";
import { withScratchFolder } from "./support/scratch.js";
import { median, repeated } from "./support/statistics.js";

interface Point {
  ms: number;
  /** Of the node that grew most since the warm-up. */
  grownBytes: number;
}

const warmUpTokens = 1024;

/** The time to the first token of long prompts on one node, and in `cp` on several. Each node has one core. */
export async function run(args: string[]): Promise<void> {
  const text = (value: string): { type: "string"; default: string } => ({ type: "string", default: value });
  const options = { tokens: text("8192"), cores: text("0,1"), repeats: text("3"), ring: text("auto") };
  const { values } = parseArgs({ args, options });
  const [tokens, repeats, cores] = [Number(values.tokens), Number(values.repeats), values.cores.split(",")];
  if (!(Number.isInteger(tokens) && tokens >= 4 && repeats >= 1 && cores.length > 1)) {
    throw new InputError("give --tokens of at least 4, --repeats of at least 1, and two or more --cores, as in 0,1");
  }
  const lengths = [4, 2, 1].map((part) => Math.floor(tokens / part));

  const broker = await startBroker();
  const [alone, together] = await withScratchFolder(async (folder) => {
    const modelPath = join(folder, "model");
    await generateModel(modelPath, { config: { ...presets.demo, max_position_embeddings: tokens + 1 }, seed: 0 });
    const setup = { modelPath, nats: broker.access, ring: values.ring };
    return [await measure(setup, cores.slice(0, 1), lengths, repeats), await measure(setup, cores, lengths, repeats)];
  }).finally(() => broker.close());

  const nodes = `${cores.length} nodes`;
  const head = ["Tokens", "1 node", nodes, "Speed-up", "Memory, 1 node", `Memory, each of ${nodes}`];
  const table = new Table({ head, style: { head: [], border: [], compact: true } });
  for (const [index, length] of lengths.entries()) {
    const [one, all] = [at(alone ?? [], index), at(together ?? [], index)];
    const speedUp = `${(one.ms / all.ms).toFixed(2)}×`;
    table.push([length, duration(one.ms), duration(all.ms), speedUp, bytes(one.grownBytes), bytes(all.grownBytes)]);
  }
  console.log(`${table.toString()}\nTimes are medians of ${repeats}. Memory is the peak's growth since the warm-up.`);
}

async function measure(
  setup: Omit<NodeSetup, "self" | "arrangement">,
  cores: string[],
  lengths: number[],
  repeats: number,
): Promise<Point[]> {
  const members = cores.map((_, node) => ({ node, instance: `node-${node}` }));
  const arrangement: Arrangement = { epoch: cores.length, layout: cores.length > 1 ? "cp" : "tp", members };
  const script = fileURLToPath(new URL("./ring/node.js", import.meta.url));
  const nodes = members.map((self) => {
    const command = [process.execPath, script, JSON.stringify({ ...setup, self, arrangement })];
    return spawn("taskset", ["-c", at(cores, self.node), ...command], { stdio: ["ignore", 1, 2, "ipc"] });
  });
  let serial = 0;
  const prefill = async (length: number): Promise<number> => {
    const promptTokenIds = range(length).map(() => randomInt(presets.demo.vocab_size));
    const samples = [{ index: 0, tokenIds: [] }];
    const startedAtMs = performance.now();
    await ask(at(nodes, 0), { id: `bench:${++serial}`, promptTokenIds, samples, sampling: plainSampling, priority: 0 });
    return performance.now() - startedAtMs;
  };
  const peaks = (): Promise<number[]> => Promise.all(nodes.map(async (node) => Number(await ask(node, "memory"))));

  try {
    await Promise.all(nodes.map((node) => ask(node)));
    await prefill(Math.min(warmUpTokens, at(lengths, 0)));
    const before = await peaks();
    const points: Point[] = [];
    for (const length of lengths) {
      const ms = median(await repeated(repeats, () => prefill(length)));
      points.push({ ms, grownBytes: Math.max(...(await peaks()).map((peak, node) => peak - at(before, node))) });
    }
    return points;
  } finally {
    for (const node of nodes) node.kill();
  }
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
