import {
  appendFileSync,
  closeSync,
  createReadStream,
  fstatSync,
  fsyncSync,
  ftruncateSync,
  mkdirSync,
  openSync,
  readSync,
} from "node:fs";
import { dirname } from "node:path";
import { z } from "zod";
import { InputError, messageOf } from "../../support/errors.js";
import { decodeLines, parseJson } from "../../support/text.js";
import type { PromptDataset } from "./dataset.js";

const format = 1;
const blockBytes = 2 ** 16;

/** One line of the output file. */
export interface SampleRecord {
  prompt_index: number;
  sample_index: number;
  prompt_token_ids: number[];
  token_ids: number[];
  logprobs: number[];
  text: string;
  finish_reason: string;
  /** The version of the weights that generated the last token. */
  weight_version: string;
  /** Every version with the offset of its first token, if more than one generated the sample. */
  weight_versions?: { offset: number; version: string }[];
  /** The other fields of the prompt's row. */
  columns?: Record<string, unknown>;
  /** For a sample that was carried over, the job that first read its prompt, and the prompt's index there. */
  origin?: { job: string; prompt_index: number };
}

const lineSchema = z.object({
  format: z.number(),
  job: z.string(),
  prompt_index: z.int().min(0),
  sample_index: z.int().min(0),
  token_ids: z.array(z.unknown()),
});

type JobShape = Pick<PromptDataset, "job" | "prompts" | "samplesPerPrompt">;

/** A job's output, which is also its only record of what is done. Every line names the job that wrote it. */
export class OutputFile {
  samples = 0;
  tokens = 0;
  private readonly written: Uint8Array;
  private bytes = 0;

  private constructor(
    private readonly path: string,
    private readonly descriptor: number,
    private readonly shape: JobShape,
  ) {
    this.written = new Uint8Array(shape.prompts * shape.samplesPerPrompt);
  }

  /**
   * Creates the file, or resumes an earlier run's and truncates a torn last line. Any other file is refused untouched.
   */
  static async open(path: string, shape: JobShape): Promise<OutputFile> {
    let descriptor: number;
    try {
      mkdirSync(dirname(path), { recursive: true });
      descriptor = openSync(path, "a+");
    } catch (error) {
      throw new InputError(`cannot write ${path}: ${messageOf(error)}`);
    }
    const file = new OutputFile(path, descriptor, shape);
    try {
      await file.recover();
    } catch (error) {
      closeSync(descriptor);
      throw error;
    }
    return file;
  }

  has(promptIndex: number, sampleIndex: number): boolean {
    return this.written[promptIndex * this.shape.samplesPerPrompt + sampleIndex] === 1;
  }

  append(record: SampleRecord): void {
    const line = Buffer.from(`${JSON.stringify({ format, job: this.shape.job, ...record })}\n`);
    this.checkSize(this.bytes);
    appendFileSync(this.descriptor, line);
    this.bytes += line.length;
    this.count(record);
  }

  close(): void {
    fsyncSync(this.descriptor);
    closeSync(this.descriptor);
  }

  /** If two runners share a file, the one that finds the other's line stops. Unlike a lock, this needs no cleanup. */
  private checkSize(bytes: number): void {
    if (fstatSync(this.descriptor).size !== bytes) throw new Error(`another process is writing to ${this.path}`);
  }

  private count(record: Pick<z.output<typeof lineSchema>, "prompt_index" | "sample_index" | "token_ids">): void {
    this.written[record.prompt_index * this.shape.samplesPerPrompt + record.sample_index] = 1;
    this.samples += 1;
    this.tokens += record.token_ids.length;
  }

  private async recover(): Promise<void> {
    const { size } = fstatSync(this.descriptor);
    this.bytes = this.wholeLineBytes(size);
    if (this.bytes > 0) {
      const lines = decodeLines(createReadStream(this.path, { end: this.bytes - 1 }), this.path);
      for await (const { number, text } of lines) this.recoverLine(text, `${this.path} line ${number}`);
    }
    if (this.bytes === size) return;
    const start = JSON.stringify({ format, job: this.shape.job }).slice(0, -1);
    // After a power cut, a file may end in zeros where its last blocks were never written.
    const [torn = ""] = this.read(this.bytes, start.length).toString().split("\0");
    if (!start.startsWith(torn) || (torn === "" && this.samples === 0)) {
      throw this.foreignFileError(`the last line of ${this.path} was not written by this job`);
    }
    this.checkSize(size);
    ftruncateSync(this.descriptor, this.bytes);
  }

  private recoverLine(text: string, where: string): void {
    const line = lineSchema.safeParse(parseJson(text, where)).data;
    const { job, prompts, samplesPerPrompt } = this.shape;
    if (!line) throw this.foreignFileError(`${where} is not a rollout's sample`);
    if (line.format !== format)
      throw this.foreignFileError(`${where} has format ${line.format}, and this version writes ${format}`);
    if (line.job !== job)
      throw this.foreignFileError(`${where} is from a job with another service, prompts or sampling`);
    const inRange = line.prompt_index < prompts && line.sample_index < samplesPerPrompt;
    if (!inRange || this.has(line.prompt_index, line.sample_index)) {
      throw this.foreignFileError(`${where} has a sample that is repeated or is not one of this job's`);
    }
    this.count(line);
  }

  private foreignFileError(problem: string): InputError {
    return new InputError(`${problem}; choose another output path, or move that file away`);
  }

  private wholeLineBytes(size: number): number {
    for (let end = size; end > 0; end -= blockBytes) {
      const start = Math.max(0, end - blockBytes);
      const lineFeed = this.read(start, end - start).lastIndexOf("\n");
      if (lineFeed >= 0) return start + lineFeed + 1;
    }
    return 0;
  }

  private read(position: number, length: number): Buffer {
    const buffer = Buffer.alloc(length);
    return buffer.subarray(0, readSync(this.descriptor, buffer, 0, length, position));
  }
}
