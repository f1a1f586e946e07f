import { existsSync } from "node:fs";
import { open, rename } from "node:fs/promises";
import { z } from "zod";
import { InputError } from "../../support/errors.js";
import { parseJson, readLines } from "../../support/text.js";
import type { PromptRow } from "./prompts.js";

// Partial rollouts. A job with `stopAfterFraction` saves its unfinished samples, and a job with `carryOver` continues
// them. The file has a header line, and then one line for each prompt that has unfinished samples.

const format = 1;
const headerSchema = z.object({ format: z.number(), unfinished_of: z.string() });

const segmentSchema = z
  .object({
    token_ids: z.array(z.int()),
    logprobs: z.array(z.number()),
    weight_version: z.string(),
  })
  .refine(({ token_ids, logprobs }) => token_ids.length === logprobs.length);

const lineSchema = z.object({
  origin: z.object({ job: z.string(), prompt_index: z.int().min(0) }),
  input: z.union([
    z.object({ prompt: z.union([z.string(), z.array(z.int())]) }),
    z.object({ messages: z.array(z.looseObject({})) }),
  ]),
  max_tokens: z.int().positive(),
  seed: z.int(),
  columns: z.record(z.string(), z.unknown()).optional(),
  samples: z
    .array(z.object({ sample_index: z.int().min(0).max(65_535), pieces: z.array(segmentSchema) }))
    .refine((samples) => new Set(samples.map((sample) => sample.sample_index)).size === samples.length),
});

/** Consecutive tokens of a sample that one version of the weights generated. */
export type SampleSegment = z.output<typeof segmentSchema>;
export type UnfinishedPrompt = z.output<typeof lineSchema>;

/** A row of a prompt file, or one that an earlier job left unfinished, in which case it has `carried`. */
export interface DatasetRow extends PromptRow {
  carried?: Pick<UnfinishedPrompt, "origin" | "seed" | "samples">;
}

export async function* readCarryOver(path: string): AsyncGenerator<DatasetRow> {
  await readJobDigest(path);
  const lines = readLines(path);
  await lines.next(); // This skips the header.
  for await (const { number, text } of lines) {
    const where = `${path} line ${number}`;
    const line = lineSchema.safeParse(parseJson(text, where)).data;
    if (!line) throw new InputError(`${where} is not a prompt with unfinished samples`);
    const { input, max_tokens: maxTokens, columns, ...carried } = line;
    yield { where, input, maxTokens, columns, carried };
  }
}

/** Whether `job` has already written this file. Another job's file is refused, so that it is never overwritten. */
export async function hasUnfinished(path: string, job: string): Promise<boolean> {
  if (!existsSync(path)) return false;
  if ((await readJobDigest(path)) === job) return true;
  throw new InputError(`${path} holds another job's samples; choose another output path, or move that file away`);
}

/** The temporary name under which the file is written. */
export function partFileOf(path: string): string {
  return `${path}.part`;
}

/** Writes the file atomically. */
export async function writeUnfinished(
  path: string,
  job: string,
  prompts: AsyncIterable<UnfinishedPrompt>,
): Promise<void> {
  const file = await open(partFileOf(path), "w");
  try {
    await file.appendFile(`${JSON.stringify({ format, unfinished_of: job })}\n`);
    for await (const prompt of prompts) await file.appendFile(`${JSON.stringify(prompt)}\n`);
    await file.sync();
  } finally {
    await file.close();
  }
  await rename(partFileOf(path), path);
}

async function readJobDigest(path: string): Promise<string> {
  for await (const { number, text } of readLines(path)) {
    const header = headerSchema.safeParse(parseJson(text, `${path} line ${number}`)).data;
    if (header?.format === format) return header.unfinished_of;
    if (header) throw new InputError(`${path} has format ${header.format}, and this version reads ${format}`);
    break;
  }
  throw new InputError(`${path} is not the .unfinished.jsonl file of a job with stopAfterFraction`);
}
