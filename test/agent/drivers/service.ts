import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, vi } from "vitest";
import type { LayoutSwitch } from "../../../src/api/layout-switch.js";
import type { MoEService } from "../../../src/api/moe-service.js";
import { streamCompletion } from "../../../src/cli/check/load-generator.js";
import { connect } from "../../../src/client/client.js";
import { at } from "../../../src/support/collections.js";
import { resource, run, start, writeManifest } from "../../cli/support.js";
import { scratchFolder } from "../../support/fixtures.js";
import { freePort } from "../../support/servers.js";

interface Setting {
  pool: object;
  spec: object;
  environment: object;
  /** Token ids. With these the manifest has a RolloutJob, of two greedy samples each. */
  prompts?: number[][];
}

export interface Case {
  prompt_token_ids: number[];
  token_ids: number[];
}

/** A real engine takes minutes, and needs the cores that faster polling would take. */
const until = (check: () => Promise<unknown>) => vi.waitFor(check, { timeout: 1_200_000, interval: 250 });

/** Runs `moeshift up` with a service named `demo`, and waits until that is ready. */
export async function upService({ pool, spec, environment, prompts }: Setting) {
  const folder = scratchFolder();
  const objects = [resource("GPUPool", "pool", pool), resource("MoEService", "demo", { pool: "pool", ...spec })];
  if (prompts) {
    writeFileSync(join(folder, "in.jsonl"), prompts.map((ids) => `${JSON.stringify({ ids })}\n`).join(""));
    const sampling = { maxTokens: 24, temperature: 0, ignoreEos: true };
    const files = { prompts: { path: "in.jsonl", field: "ids" }, output: { path: "out.jsonl" } };
    objects.push(resource("RolloutJob", "job", { service: "demo", samplesPerPrompt: 2, sampling, ...files }));
  }
  const port = await freePort();
  const up = start(["up", "-f", writeManifest(objects, folder), "--port", String(port)], environment);
  const url = `http://127.0.0.1:${port}`;
  const client = await connect({ server: url });
  const status = async () => (at(await client.list("MoEService"), 0) as MoEService).status;
  const condition = async (type: string) => (await status())?.conditions?.find((one) => one.type === type);
  const ready = async () => {
    const isSettled = ({ status, reason }: { status?: string; reason?: string } = {}) =>
      status === "True" || reason === "LoadFailed";
    const exited = up.ended.then(({ stdout, stderr }) =>
      Promise.reject(new Error(`moeshift up ended:\n${stdout}${stderr}`)),
    );
    await Promise.race([exited, until(async () => expect(await condition("Ready")).toSatisfy(isSettled))]);
    const found = await condition("Ready");
    expect(found?.status, found?.message).toBe("True");
  };
  await ready();

  /** A greedy stream's tokens and logprobs.  */
  const complete = async (prompt: number[], maxTokens: number, onFirstToken = () => {}) => {
    const body = {
      prompt,
      max_tokens: maxTokens,
      temperature: 0,
      ignore_eos: true,
      logprobs: 0,
      return_token_ids: true,
      stream: true,
    };
    const result = { token_ids: [] as number[], logprobs: [] as number[] };
    for await (const choice of streamCompletion({ url, body: { model: "demo", ...body } })) {
      if (result.token_ids.length === 0 && choice.token_ids.length > 0) onFirstToken();
      result.token_ids.push(...choice.token_ids);
      result.logprobs.push(...(choice.logprobs?.token_logprobs ?? []));
    }
    return result;
  };

  return {
    up,
    url,
    condition,
    ready,
    complete,
    unit: async () => at((await status())?.units ?? [], 0),

    /** Switches while each case is streamed again and again, and checks the tokens of every stream. */
    async switchUnder(cases: Case[], ...args: string[]) {
      let switching = true;
      // Streams of unequal lengths do not all end together, so some are in flight at any moment.
      const shortened = cases.map((one, index) => ({ ...one, token_ids: one.token_ids.slice(0, -5 - 2 * index) }));
      const all = [...cases, ...shortened];
      const begun = new Set<Case>();
      const streams = Promise.all(
        all.map(async (one) => {
          while (switching) {
            const { token_ids } = await complete(one.prompt_token_ids, one.token_ids.length, () => void begun.add(one));
            expect(token_ids).toEqual(one.token_ids);
          }
        }),
      );
      await Promise.race([streams, until(async () => expect(begun.size).toBe(all.length))]);
      const command = run(["switch", "demo", "--server", url, "--timeout", "20m", ...args]).finally(() => {
        switching = false;
      });
      const [result] = await Promise.all([command, streams]);
      const switches: LayoutSwitch[] = await client.list("LayoutSwitch");
      await ready();
      return {
        ...result,
        status: switches.sort((a, b) => (a.status?.plan?.to.epoch ?? 0) - (b.status?.plan?.to.epoch ?? 0)).at(-1)
          ?.status,
      };
    },

    async rollout() {
      await until(async () => expect((await client.list("RolloutJob"))[0]?.status?.phase).toBe("Succeeded"));
      return readFileSync(join(folder, "out.jsonl"), "utf8")
        .trim()
        .split("\n")
        .map((line) => JSON.parse(line));
    },
  };
}
