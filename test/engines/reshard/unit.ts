import { execFileSync, spawn } from "node:child_process";
import { readdirSync, readFileSync, rmSync } from "node:fs";
import { delimiter, join, resolve } from "node:path";
import { text } from "node:stream/consumers";
import { expect, onTestFinished, vi } from "vitest";
import { PrometheusPage, sumSeries } from "../../../src/agent/drivers/adapters/prometheus.js";
import { apiVersion, isFinished } from "../../../src/api/meta.js";
import { streamCompletion } from "../../../src/cli/check/load-generator.js";
import { connect } from "../../../src/client/client.js";
import { at, range } from "../../../src/support/collections.js";
import { upService } from "../../agent/drivers/service.js";
import { engineVariables, installVllm } from "../install.js";

/** Each start of the two servers takes minutes, so each test tells one long story. */
export const storyMs = 3_600_000;

export const until = <T>(check: () => T | Promise<T>) => vi.waitFor(check, { timeout: 900_000, interval: 50 });

export interface Sample {
  prompt: number[];
  tokens: number[];
  logprobs: number[];
}

interface Setting {
  folder: string;
  nodes?: number;
  devices?: number;
  spec?: object;
  engineArgs?: string[];
  env?: Record<string, string>;
}

export async function python(args: string[], input = "") {
  const child = spawn(join(await installVllm(), "python"), args, { env: { ...process.env, ...engineVariables } });
  child.stdin.end(input);
  const [stdout, stderr] = await Promise.all([text(child.stdout), text(child.stderr)]);
  expect(stderr).not.toContain("Traceback");
  return stdout.trim().split("\n").at(-1) ?? "";
}

/** Every token is the one that Transformers finds likeliest after the same tokens, with the same logprob. */
export async function expectTransformers(folder: string, samples: Sample[], tolerance = 2e-3) {
  const scores = JSON.parse(await python(["test/engines/reshard/score.py"], JSON.stringify({ folder, samples })));
  const errors = samples.flatMap(({ logprobs }, sample) =>
    logprobs.map((logprob, position) => {
      const { drawn, best } = scores[sample];
      return Math.max(Math.abs(logprob - drawn[position]), best[position] - drawn[position]);
    }),
  );
  console.log(`${errors.length} logprobs are within ${Math.max(...errors).toExponential(1)} of Transformers'`);
  expect(errors.length).toBeGreaterThan(0);
  expect(Math.max(...errors)).toBeLessThan(tolerance);
}

export function deleteWeights(folder: string) {
  for (const name of readdirSync(folder)) if (name.endsWith(".safetensors")) rmSync(join(folder, name));
}

export function childrenOf(pid: number) {
  const rows = execFileSync("ps", ["-A", "-o", "pid=,ppid="], { encoding: "utf8" }).trim().split("\n");
  return rows
    .map((row) => row.trim().split(/\s+/).map(Number))
    .flatMap(([child, parent]) => (parent === pid ? child : []));
}

/** Prompts that end within, at and just after a block's end. The first two share a prefix of several blocks. */
const prompts = [
  ...[300, 290].map((length) => range(length).map((position) => 3 + ((position * 37) % 250))),
  ...[1, 15, 64, 127, 128, 129].map((length) => range(length).map((position) => 3 + ((length + position * 91) % 250))),
];

/** A service on the real vLLM that starts in `ep`, and in which every move poisons what it has read. */
export async function upResharding({ folder, nodes = 1, devices = 2, spec, engineArgs = [], env }: Setting) {
  const service = await upService({
    pool: { accelerator: "cpu", devicesPerNode: devices, maxNodes: nodes },
    spec: {
      engine: "vllm",
      model: { path: folder },
      nodesPerUnit: nodes,
      layout: "ep",
      switchStrategy: "reshard",
      engineArgs: ["--dtype", "float32", "--enforce-eager", "--kv-cache-memory-bytes", String(2 ** 27), ...engineArgs],
      env: [{ name: "MOESHIFT_RESHARD_POISON", value: "1" }],
      ...spec,
    },
    environment: {
      ...engineVariables,
      PATH: `${await installVllm()}${delimiter}${process.env.PATH}`,
      PYTHONPATH: resolve("test/engines/plugin"),
      VLLM_CPU_OMP_THREADS_BIND: "nobind",
      OMP_NUM_THREADS: "1",
      TEST_FORK: "1",
      ...env,
    },
  });
  const client = await connect({ server: service.url });
  const agents = () => service.up.pods().flatMap(({ pid, role }) => (role === "agent" ? pid : []));
  let switches = 0;

  /** The `vllm serve` processes of a layout. */
  const servers = (layout: "ep" | "tp") =>
    agents()
      .flatMap(childrenOf)
      .map((pid) => ({ pid, argv: readFileSync(`/proc/${pid}/cmdline`, "utf8").split("\0") }))
      .filter(({ argv }) => argv.includes("--enable-expert-parallel") === (layout === "ep"))
      .map(({ pid, argv }) => ({
        pid,
        port: argv.includes("--headless") ? undefined : argv[argv.indexOf("--port") + 1],
      }));

  /** The series of that name in vLLM's own metrics. */
  const series = async (layout: "ep" | "tp", name: string) => {
    const ports = servers(layout).flatMap(({ port }) => port ?? []);
    const pages = await Promise.all(
      ports.map(async (port) =>
        (await fetch(`http://127.0.0.1:${port}/metrics`, { headers: { connection: "close" } })).text(),
      ),
    );
    return new PrometheusPage(pages.join("\n")).series(name);
  };

  return {
    ...service,
    agents,
    servers,
    series,

    async promptTokensComputed(layout: "ep" | "tp") {
      const all = await series(layout, "vllm:prompt_tokens_by_source_total");
      expect(all).not.toEqual([]);
      return sumSeries(all.filter(({ labels }) => labels.source === "local_compute"));
    },

    async switchTo(to: string) {
      const name = `switch-${++switches}`;
      const spec = { service: "demo", to, timeout: "20m" };
      await client.create({ apiVersion, kind: "LayoutSwitch", metadata: { name }, spec });
      const { status } = await client.waitFor("LayoutSwitch", name, isFinished, { timeoutMs: storyMs });
      return status as NonNullable<typeof status>;
    },

    async update(path: string, version: string) {
      const body = JSON.stringify({ model_path: path, weight_version: version });
      const headers = { "content-type": "application/json" };
      return (await fetch(`${service.url}/update_weights_from_disk`, { method: "POST", headers, body })).json();
    },

    /** Greedy streams that go on until `stop`, or until they reach `length`. */
    async stream(length = 2000, some = prompts) {
      const stopping = new AbortController();
      onTestFinished(() => stopping.abort());
      const samples = some.map((prompt): Sample => ({ prompt, tokens: [], logprobs: [] }));
      const streams = samples.map(async ({ prompt, tokens, logprobs }) => {
        const sampling = { max_tokens: length - prompt.length, temperature: 0, ignore_eos: true, logprobs: 0 };
        const body = { model: "demo", prompt, ...sampling, return_token_ids: true, stream: true };
        for await (const choice of streamCompletion({
          url: service.url,
          body,
          signal: AbortSignal.any([stopping.signal]),
        })) {
          tokens.push(...choice.token_ids);
          logprobs.push(...(choice.logprobs?.token_logprobs ?? []));
        }
      });
      const ended = Promise.all(streams);
      ended.catch(() => undefined);
      const advance = async (count: number) => {
        const goals = samples.map(({ prompt, tokens }) => Math.min(length - prompt.length, tokens.length + count));
        const reached = () =>
          expect(samples.every(({ tokens }, index) => tokens.length >= at(goals, index))).toBe(true);
        await Promise.race([ended, until(reached)]);
      };
      await advance(4);
      return {
        samples,
        advance,
        async stop() {
          await advance(12);
          stopping.abort();
          await Promise.allSettled(streams);
          return samples;
        },
      };
    },
  };
}

export type ReshardingService = Awaited<ReturnType<typeof upResharding>>;

/** Switches to `tp` and back with streams in flight, each of which computes only its last token again. */
export async function thereAndBack(service: ReshardingService) {
  const streams = await service.stream();
  const statuses = [];
  for (const to of ["tp", "ep"] as const) {
    const before = await service.promptTokensComputed(to);
    const status = await service.switchTo(to);
    const requestsMoved = streams.samples.length;
    expect(status, status.message).toMatchObject({
      phase: "Succeeded",
      plan: { strategy: "reshard" },
      requestsMoved,
      tokensRecomputed: 0,
    });
    await streams.advance(12);
    expect((await service.promptTokensComputed(to)) - before).toBe(requestsMoved);
    statuses.push(status);
  }
  return { statuses, samples: await streams.stop() };
}
