import { randomUUID } from "node:crypto";
import type { Bus } from "../../src/protocol/bus.js";
import {
  type AgentOutput,
  type GatewayNotice,
  type GenerationRequest,
  gatewayOf,
  leaseIntervalMs,
  type SampleUpdate,
} from "../../src/protocol/generation.js";
import { type AgentReport, reportIntervalMs } from "../../src/protocol/reports.js";
import { type ServiceRef, Subjects } from "../../src/protocol/subjects.js";
import type { Layout, Strategy } from "../../src/protocol/unit.js";
import { type Clock, every } from "../../src/support/clock.js";
import { groupBy, range } from "../../src/support/collections.js";

/** A lower-case ASCII letter that depends on seed, sample and position alone, as a real engine's noise does. */
export function fakeToken(seed: number, sample: number, position: number) {
  let hash = (seed % 2 ** 31) ^ Math.imul(sample + 1, 0x9e3779b1) ^ Math.imul(position + 1, 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 15), 0x2c1b3c6d);
  return 97 + (((hash ^ (hash >>> 13)) >>> 0) % 26);
}

/** What an undisturbed sample is. */
export const fakeTokens = (seed: number, sample: number, count: number) =>
  range(count).map((position) => fakeToken(seed, sample, position));

export interface FakeAgentOptions {
  unit?: number;
  node?: number;
  layout?: Layout;
  maxSequenceTokens?: number;
  /** Those of vLLM or SGLang make it pass for one of them. */
  strategies?: Strategy[];
  cpSequenceTokens?: number;
  /** Without it, tokens come only from `step()`. */
  stepMs?: number;
}

interface Sequence {
  generation: GenerationRequest;
  sample: number;
  length: number;
}

/** Speaks the agent's side of the protocol, with no model, and misbehaves on request. */
export class FakeAgent {
  readonly instance: string = randomUUID();
  readonly received: GenerationRequest[] = [];
  sequences: Sequence[] = [];
  state: Pick<AgentReport, "phase" | "draining" | "arrangement" | "switch">;
  weightVersion = "v1";
  tokensMade = 0;
  cachedTokens: number | undefined;
  /** Tokens that every sample starts with. */
  script: number[] = [];
  /** Sequences for which this returns false get no step. */
  schedules: (sequence: Sequence) => boolean = () => true;
  /** When set, generations are given back. */
  refusal: { retry: boolean; message: string } | undefined;
  private readonly subjects: Subjects;
  private readonly stops: (() => void)[];

  constructor(
    private readonly bus: Bus,
    clock: Clock,
    service: ServiceRef,
    private readonly options: FakeAgentOptions = {},
  ) {
    const { layout = "ep", stepMs } = options;
    this.subjects = new Subjects(service);
    this.state = { phase: "serving", draining: false, arrangement: { epoch: 1, layout, members: [this.member] } };
    this.stops = [
      bus.subscribe(this.subjects.generations(this.instance), (generation) => this.take(generation)),
      bus.subscribe(this.subjects.notices, (notice) => this.heed(notice)),
      every(clock, reportIntervalMs, () => this.report()),
      every(clock, leaseIntervalMs, () => this.listHoldings()),
      ...(stepMs ? [every(clock, stepMs, () => this.step())] : []),
    ];
  }

  get member() {
    return { node: this.options.node ?? 0, instance: this.instance };
  }

  /** Makes `count` tokens for each sequence, one message per step. */
  step(count = 1) {
    for (const _ of range(count)) this.send(this.make());
  }

  /** Makes a step's tokens and keeps them, so that a test may lose, repeat or delay them. */
  make(): SampleUpdate[] {
    const updates = this.sequences.filter(this.schedules).map((sequence): SampleUpdate => {
      const { generation, sample } = sequence;
      const { seed, maxTokens, stopTokenIds, topLogprobs } = generation.sampling;
      const offset = sequence.length++;
      const token = this.script[offset] ?? fakeToken(seed, sample, offset);
      const finishReason = stopTokenIds.includes(token) ? "stop" : offset + 1 >= maxTokens ? "length" : undefined;
      if (finishReason) sequence.length = Number.POSITIVE_INFINITY;
      const top = range(topLogprobs).map((rank): [number, number] => [token + rank, -token / 100 - rank]);
      return {
        id: generation.id,
        sample,
        offset,
        tokenIds: [token],
        logprobs: [-token / 100],
        topLogprobs: topLogprobs > 0 ? [top] : undefined,
        weightVersion: this.weightVersion,
        cachedTokens: offset === 0 ? this.cachedTokens : undefined,
        finishReason,
      };
    });
    this.sequences = this.sequences.filter(({ length }) => Number.isFinite(length));
    this.tokensMade += updates.length;
    return updates;
  }

  send(all: SampleUpdate[]) {
    for (const [gateway, updates] of groupBy(all, ({ id }) => gatewayOf(id))) {
      this.output(gateway, { type: "tokens", updates });
    }
  }

  /** Hands every sequence over, as a switch does. */
  migrateTo(other: FakeAgent) {
    other.sequences.push(...this.sequences.splice(0));
  }

  become(state: Partial<FakeAgent["state"]>) {
    Object.assign(this.state, state);
    if (this.state.phase !== "serving") this.sequences = [];
    this.report();
  }

  report() {
    const { unit = 0, maxSequenceTokens = 2 ** 20, strategies = [] } = this.options;
    this.bus.publish(this.subjects.agentReports(unit), {
      ...this.member,
      ...this.state,
      unit,
      epoch: this.state.arrangement?.epoch ?? 0,
      capabilities: { layouts: ["ep", "tp"], strategies, resizes: true, maxSequenceTokens, limitations: [] },
      signals: {
        running: this.sequences.length,
        waiting: 0,
        contextTokens: 0,
        generatedTokens: 0,
        budgetTokens: 0,
        prefillTokens: 0,
        kvTokensUsed: 0,
        kvTokenCapacity: {},
        sequenceTokenCapacity: { cp: this.options.cpSequenceTokens },
        steps: [],
        switches: [],
      },
    });
  }

  /** Goes silent, as a killed pod does. */
  stop() {
    for (const stop of this.stops) stop();
  }

  private take(generation: GenerationRequest) {
    this.received.push(generation);
    if (this.refusal) {
      this.output(gatewayOf(generation.id), { type: "refused", refusals: [{ id: generation.id, ...this.refusal }] });
      return;
    }
    for (const { index, tokenIds } of generation.samples) {
      this.sequences.push({ generation, sample: index, length: tokenIds.length });
    }
  }

  private heed(notice: GatewayNotice) {
    const leased = new Set(notice.type === "lease" ? notice.ids : []);
    const unwanted = ({ generation: { id }, sample }: Sequence) =>
      notice.type === "lease"
        ? gatewayOf(id) === notice.gateway && !leased.has(id)
        : id === notice.id && (notice.sample ?? sample) === sample;
    this.sequences = this.sequences.filter((sequence) => !unwanted(sequence));
  }

  private listHoldings() {
    for (const [gateway, held] of groupBy(this.sequences, ({ generation }) => gatewayOf(generation.id))) {
      this.output(gateway, {
        type: "holding",
        samples: held.map(({ generation, sample, length }) => [generation.id, sample, length]),
      });
    }
  }

  private output(gateway: string, message: AgentOutput) {
    this.bus.publish(this.subjects.output(gateway), message);
  }
}

/** Makes the agents one unit. */
export function arrange(agents: FakeAgent[], layout: Layout, epoch = 1) {
  const arrangement = { epoch, layout, members: agents.map((agent) => agent.member) };
  for (const agent of agents) agent.become({ arrangement });
}
