import { readFileSync } from "node:fs";
import { mkdtemp } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { at, groupBy } from "../../support/collections.js";
import { packagePath } from "../../support/process.js";
import { localize } from "../manifest/localize.js";
import { readManifests } from "../manifest/manifest.js";
import { runLocally } from "../up/up.js";
import { provideVllm, rerunIsolated } from "./vllm.js";
import { widenHeads } from "./widen-heads.js";

export interface DemoOptions {
  engine: "builtin" | "vllm";
  serve?: boolean;
  port?: number;
  /** This is the run that `rerunIsolated` started. */
  isolated?: boolean;
}

const manifests = { builtin: "rollout.yaml", vllm: "rollout-vllm.yaml" };
const shownQuestions = [6, 7, 24, 27].map((start) => `Collatz ${start}:`);

/** Runs `moeshift demo`: the quick start's rollout in local mode, with its answers checked. */
export async function demo(options: DemoOptions): Promise<void> {
  const { engine, serve, port, isolated } = options;
  if (engine === "vllm" && !isolated) {
    await provideVllm();
    process.exitCode = await rerunIsolated(Boolean(serve || port));
    if (process.exitCode !== undefined) return;
  }
  await runQuickStart(options);
}

/** The output goes to a new folder, since the package's own may be read-only. */
async function runQuickStart({ engine, serve, port = 0, isolated }: DemoOptions): Promise<void> {
  const drafts = localize(await readManifests([packagePath(`examples/quickstart/${manifests[engine]}`)]));
  const { spec: service } = at(
    drafts.filter((draft) => draft.kind === "MoEService"),
    0,
  );
  const { spec: job } = at(
    drafts.filter((draft) => draft.kind === "RolloutJob"),
    0,
  );
  const folder = await mkdtemp(join(tmpdir(), "moeshift-demo-"));
  job.output.path = join(folder, "collatz.jsonl");
  if (engine === "vllm") {
    // vLLM's CPU attention has no heads narrower than 32, and the model's are 16 wide.
    const path = join(folder, "model");
    await widenHeads(service.model.path ?? "", path);
    service.model.path = path;
  }
  await runLocally(drafts, {
    port,
    exitWhenDone: !serve,
    unreachable: isolated,
    conclusion(): string[] {
      const { lines, allRight } = gradeSamples(job.prompts?.path ?? "", job.output.path);
      if (!allRight) process.exitCode = 1;
      return lines;
    },
  });
}

/** Checks the samples against the known answers, and shows a few. */
export function gradeSamples(problemsPath: string, samplesPath: string): { lines: string[]; allRight: boolean } {
  const problems = rowsOf<{ question: string; answer: string }>(problemsPath);
  const samples = rowsOf<{ prompt_index: number; text: string }>(samplesPath).map(({ prompt_index, text }) => {
    const { question, answer } = at(problems, prompt_index);
    return { question, text, right: text.trim() === answer };
  });
  const score = (some: typeof samples): string => `${some.filter(({ right }) => right).length} of ${some.length}`;
  const groups = groupBy(samples, ({ question }) => question);
  const shown = shownQuestions.map((question) => {
    const group = groups.get(question) ?? [];
    const { text } = group.find(({ right }) => right) ?? at(group, 0);
    return `${question}${text}  (${score(group)} right)`;
  });
  const allRight = samples.every(({ right }) => right);
  const alarm = allRight ? "" : " The model itself makes no mistake with this sampling, so the engine is at fault.";
  return { lines: ["", ...shown, "", `${score(samples)} samples are right.${alarm}`], allRight };
}

function rowsOf<Row>(path: string): Row[] {
  return readFileSync(path, "utf8")
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
}
