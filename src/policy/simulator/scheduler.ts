import type { ModelDeployment } from "../../planner/cost/deployment.js";
import { kvRoomBytes, sequenceBytes } from "../../planner/cost/memory.js";
import { chunkTokens, maxSequencesPerRank } from "../../planner/cost/serving.js";
import { type BatchWork, decodeWork } from "../../planner/cost/work.js";
import { at, sumOf } from "../../support/collections.js";
import type { TraceRequest } from "./trace.js";

export interface SimulatedSequence {
  request: TraceRequest;
  /** Its tier's index, where 0 is the most urgent. */
  priority: number;
  /** Output tokens made before it last began to decode. */
  generated: number;
  /** Tokens to prefill before it can decode. */
  toPrefill: number;
  /** While it decodes, this is the scheduler's step at which it ends. */
  lastStep: number;
  firstTokenMs?: number;
}

export interface SimulatedSchedulerHooks {
  stepMs(work: BatchWork): number;
  started(sequence: SimulatedSequence): void;
  finished(sequence: SimulatedSequence, atMs: number): void;
}

/** New sequences are admitted only up to this fraction of the KV cache, so that the running ones can grow. */
const watermark = 0.95;

/** A long run of decode steps is timed at its middle, and is cut so that contexts change little within it. */
const longestRun = 64;

/**
 * Simulates one replica's scheduler: continuous batching with chunked prefill and preemption, counted in tokens alone.
 */
export class SimulatedScheduler {
  /** Most urgent first. */
  private waiting: SimulatedSequence[] = [];
  private prefilling: SimulatedSequence[] = [];
  /** The sequence that ends next is last. */
  private decoding: SimulatedSequence[] = [];
  private step = 0;
  /** Prompt and output tokens of the decoding sequences, and of those in prefill. */
  private decodingTokens = 0;
  private prefillingTokens = 0;
  /** Over every sequence that it holds: output tokens made, and tokens still to prefill. */
  generatedTokens = 0;
  toPrefillTokens = 0;
  private readonly kvBytes: number;

  constructor(
    private readonly deployment: ModelDeployment,
    private readonly hooks: SimulatedSchedulerHooks,
    public nowMs: number,
  ) {
    this.kvBytes = deployment.tokenWays * kvRoomBytes(deployment);
  }

  get running(): number {
    return this.prefilling.length + this.decoding.length;
  }

  get load(): number {
    return this.running + this.waiting.length;
  }

  get loadPerRank(): number {
    return this.load / this.deployment.ranks;
  }

  get contextTokens(): number {
    return this.decodingTokens + this.prefillingTokens;
  }

  get usedBytes(): number {
    return this.bytesWith(0, 0);
  }

  /** Whether it would soon run one more sequence, so that the gateway need not hold it. */
  get hasRoom(): boolean {
    const last = this.waiting.at(-1);
    return !last || this.admits(this.waiting.length + 1, this.waiting.length * lengthOf(last));
  }

  private generatedBy(sequence: SimulatedSequence): number {
    return sequence.request.outputTokens - (sequence.lastStep - this.step);
  }

  submit(sequence: SimulatedSequence): void {
    const before = this.waiting.findLastIndex(({ priority }) => priority <= sequence.priority);
    this.waiting.splice(before + 1, 0, sequence);
    this.generatedTokens += sequence.generated;
    this.toPrefillTokens += sequence.toPrefill;
  }

  /** Takes a sequence whose KV cache has come with it. */
  adopt(sequence: SimulatedSequence): void {
    if (sequence.toPrefill === 0 && sequence.generated > 0 && this.admits(1, lengthOf(sequence), 1)) {
      this.generatedTokens += sequence.generated;
      this.decode(sequence);
    } else this.submit(sequence.generated > 0 ? lostCache(sequence) : sequence);
  }

  /** Its sequences, for another scheduler to take over. */
  sequences(): SimulatedSequence[] {
    const decoded = this.decoding.map((sequence) => ({ ...sequence, generated: this.generatedBy(sequence) }));
    return [...decoded, ...this.prefilling, ...this.waiting];
  }

  /** Runs every step that begins before `untilMs`. */
  advance(untilMs: number): void {
    while (this.nowMs < untilMs) {
      this.admit();
      if (this.running === 0) this.nowMs = untilMs;
      else if (this.prefilling.length > 0) this.prefillStep();
      else this.decodeSteps(untilMs);
    }
  }

  private bytesWith(sequences: number, tokens: number): number {
    const count = this.running + sequences;
    return count === 0 ? 0 : count * sequenceBytes(this.deployment, (this.contextTokens + tokens) / count);
  }

  private admits(sequences: number, tokens: number, fraction = watermark): boolean {
    const slots = this.deployment.ranks * maxSequencesPerRank;
    return this.running + sequences <= slots && this.bytesWith(sequences, tokens) <= fraction * this.kvBytes;
  }

  private admit(): void {
    while (this.decoding.length > 1 && this.usedBytes > this.kvBytes) this.preempt(-1);
    let budget =
      chunkTokens(this.deployment) * this.deployment.tokenWays - sumOf(this.prefilling, (one) => one.toPrefill);
    for (let next = this.waiting[0]; next; next = this.waiting[0]) {
      const jumpsQueue = next.priority < (this.prefilling.at(-1)?.priority ?? 0);
      if (budget <= 0 && !jumpsQueue) return;
      if (this.running > 0 && !this.admits(1, lengthOf(next))) {
        if (this.preempt(next.priority)) continue;
        return;
      }
      this.waiting.shift();
      this.prefilling.splice(this.prefilling.findLastIndex(({ priority }) => priority <= next.priority) + 1, 0, next);
      this.prefillingTokens += lengthOf(next);
      budget -= next.toPrefill;
    }
  }

  /** Sends back the youngest of the least urgent sequences, if it is less urgent than `above`. Its cache is lost. */
  private preempt(above: number): boolean {
    let victim: SimulatedSequence | undefined;
    for (const one of this.decoding) {
      const later = victim && (one.priority - victim.priority || this.generatedBy(victim) - this.generatedBy(one)) > 0;
      if (one.priority > above && (!victim || later)) victim = one;
    }
    if (!victim) return false;
    this.decoding.splice(this.decoding.indexOf(victim), 1);
    victim.generated = this.generatedBy(victim);
    victim.toPrefill = lengthOf(victim);
    this.decodingTokens -= victim.toPrefill;
    this.toPrefillTokens += victim.toPrefill;
    const { priority } = victim;
    this.waiting.splice(this.waiting.findLastIndex((one) => one.priority < priority) + 1, 0, victim);
    return true;
  }

  /** In `ep` a prompt has its own rank's chunk and no more; elsewhere it may take the whole step's. */
  private prefillStep(): void {
    const { tokenWays, layout } = this.deployment;
    const whole = chunkTokens(this.deployment) * tokenWays;
    let [left, prompts, cached, longest] = [whole, 0, 0, 0];
    for (const sequence of this.prefilling) {
      const chunk = Math.min(sequence.toPrefill, left, layout === "ep" ? whole / tokenWays : whole);
      if (chunk === 0) continue;
      cached += chunk * (lengthOf(sequence) - sequence.toPrefill);
      sequence.toPrefill -= chunk;
      [left, prompts, longest] = [left - chunk, prompts + 1, Math.max(longest, chunk)];
    }
    const tokens = whole - left;
    this.toPrefillTokens -= tokens;
    // Ranks in `ep` wait for the longest chunk, so the prompts count as fewer of that length.
    const promptTokens = layout === "ep" ? longest : tokens / Math.max(1, prompts);
    const work = this.decodeWork(0);
    work.promptTokens = promptTokens;
    work.prompts = tokens / Math.max(1, promptTokens);
    work.cachedTokens = cached / Math.max(1, tokens);
    this.nowMs += this.hooks.stepMs(work);
    this.pass(1);
    for (const sequence of this.prefilling.filter(({ toPrefill }) => toPrefill === 0)) {
      this.prefillingTokens -= lengthOf(sequence);
      sequence.generated += 1;
      this.generatedTokens += 1;
      if (sequence.firstTokenMs === undefined) {
        sequence.firstTokenMs = this.nowMs;
        this.hooks.started(sequence);
      }
      if (sequence.generated >= sequence.request.outputTokens) this.finish(sequence);
      else this.decode(sequence);
    }
    this.prefilling = this.prefilling.filter(({ toPrefill }) => toPrefill > 0);
  }

  private decodeSteps(untilMs: number): void {
    const most = Math.min(longestRun, at(this.decoding, this.decoding.length - 1).lastStep - this.step);
    const ms = this.hooks.stepMs(this.decodeWork(most / 2));
    const steps = Math.min(most, Math.ceil((untilMs - this.nowMs) / ms));
    this.nowMs += steps * ms;
    this.pass(steps);
  }

  private decodeWork(stepsAhead: number): BatchWork {
    const decodes = this.decoding.length;
    return decodeWork(decodes, this.decodingTokens / Math.max(1, decodes) + stepsAhead);
  }

  private pass(steps: number): void {
    this.step += steps;
    this.decodingTokens += steps * this.decoding.length;
    this.generatedTokens += steps * this.decoding.length;
    for (let last = this.decoding.at(-1); last && last.lastStep <= this.step; last = this.decoding.at(-1)) {
      this.decoding.pop();
      this.decodingTokens -= last.request.inputTokens + last.request.outputTokens;
      this.finish(last);
    }
  }

  private finish(sequence: SimulatedSequence): void {
    this.generatedTokens -= Math.max(1, sequence.request.outputTokens);
    this.hooks.finished(sequence, this.nowMs);
  }

  private decode(sequence: SimulatedSequence): void {
    sequence.lastStep = this.step + sequence.request.outputTokens - sequence.generated;
    this.decoding.splice(this.decoding.findLastIndex(({ lastStep }) => lastStep >= sequence.lastStep) + 1, 0, sequence);
    this.decodingTokens += lengthOf(sequence);
  }
}

export function lostCache(sequence: SimulatedSequence): SimulatedSequence {
  return { ...sequence, toPrefill: lengthOf(sequence) };
}

function lengthOf({ request, generated }: SimulatedSequence): number {
  return request.inputTokens + generated;
}
