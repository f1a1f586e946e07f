import type { TextModel } from "../../model/text/text-model.js";
import type { ApiError } from "../api-error.js";
import type { Dispatcher } from "../dispatch/dispatcher.js";
import { Job } from "../dispatch/job.js";
import { Sample } from "../dispatch/sample.js";
import type { Entry } from "../journal/entry.js";
import { ChoiceText, type Delta } from "../openai/choice.js";
import type { Plan } from "../openai/plan.js";
import type { WorkRequest } from "../openai/request.js";
import type { Answer } from "./answer.js";

interface Parts {
  id: string;
  request: WorkRequest;
  plan: Plan;
  entry: Entry;
  reply: Answer;
  model: TextModel;
  dispatcher: Dispatcher;
  /** Called once, however the request ends. */
  ended(): void;
}

/** One open request: a job for each of its prompts, and the way from their tokens to its reply. */
export class Exchange {
  /** The gateway's id, and the client's own if it gave one. */
  readonly ids: unknown[];
  private readonly jobs: Job[];
  /** By choice index. */
  private readonly unfinished = new Map<number, ChoiceText>();
  private over = false;

  constructor(private readonly parts: Parts) {
    this.ids = [parts.id, parts.request.parameters.request_id];
    this.jobs = parts.request.prompts.map((tokenIds, prompt) => this.createJob(tokenIds, prompt));
  }

  start(): void {
    const samples = this.jobs.flatMap((job) => [...job.samples.values()]);
    for (const [index, pieces] of (this.parts.request.earlier ?? []).entries()) {
      for (const piece of pieces) samples[index]?.accept(piece);
    }
    for (const [prompt, job] of this.jobs.entries()) {
      for (const sample of job.samples.values()) this.parts.entry.follow(prompt, sample);
    }
    for (const job of this.jobs) if (!this.over) this.parts.dispatcher.submit(job);
  }

  /** Ends every choice where it stands, as a success. */
  abort(): void {
    this.cancelJobs();
    for (const [index, text] of this.unfinished) this.deliver(index, text.abort());
  }

  fail(error: ApiError): void {
    if (this.over) return;
    this.drop();
    this.parts.reply.fail(error);
  }

  /** Frees everything, and says no more to the client. */
  drop(): void {
    if (this.over) return;
    this.cancelJobs();
    this.end();
  }

  private createJob(promptTokenIds: number[], prompt: number): Job {
    const { request, plan, entry, model } = this.parts;
    const { parameters } = request;
    const samples = plan.sampleIndices.map((sampleIndex, position) => {
      const index = prompt * plan.sampleIndices.length + position;
      const detokenizer = model.tokenizer.detokenizer({
        skipSpecialTokens: parameters.skip_special_tokens,
        promptTokenIds: request.continuesPrompt ? promptTokenIds : [],
      });
      const text = new ChoiceText(detokenizer, parameters, plan.sampling.stopTokenIds);
      this.unfinished.set(index, text);
      return new Sample(sampleIndex, (piece) => this.deliver(index, text.read(piece)));
    });
    // The engine's length may have shrunk since the request was checked, and then the dispatcher refuses it.
    const room = plan.openEnded ? Math.max(1, model.contextLength - promptTokenIds.length) : plan.sampling.maxTokens;
    const sampling = {
      ...plan.sampling,
      maxTokens: Math.min(plan.sampling.maxTokens, room),
      // Without a seed from the client, equal prompts in one request should still differ.
      seed: entry.spec.seed + (parameters.seed === undefined ? prompt : 0),
    };
    const spec = { promptTokenIds, sampling, openEnded: plan.openEnded, tier: plan.tier };
    return new Job(spec, samples, (error) => this.fail(error));
  }

  /** Returns whether the choice goes on. */
  private deliver(index: number, delta: Delta): boolean {
    this.parts.reply.add(index, delta);
    if (!delta.finishReason) return true;
    this.unfinished.delete(index);
    if (this.unfinished.size === 0) {
      this.parts.reply.finish();
      this.end();
    }
    return false;
  }

  private cancelJobs(): void {
    for (const job of this.jobs) this.parts.dispatcher.cancel(job);
  }

  private end(): void {
    this.over = true;
    this.parts.ended();
  }
}
