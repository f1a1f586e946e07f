import { randomUUID } from "node:crypto";
import { onTestFinished } from "vitest";
import type { z } from "zod";
import { BuiltinEngine } from "../../src/engine/builtin.js";
import type { NatsAccess } from "../../src/protocol/bus.js";
import { builtinSettingsSchema } from "../../src/protocol/engine-settings.js";
import {
  defaultSamplingParams,
  type GenerationId,
  type Refusal,
  type SampleUpdate,
  type SamplingParams,
} from "../../src/protocol/generation.js";
import { servicePrefix } from "../../src/protocol/subjects.js";
import type { Arrangement, Layout, Member, Strategy, SwitchPlan } from "../../src/protocol/unit.js";
import { range } from "../../src/support/collections.js";
import { silentLogger } from "../../src/support/log.js";

export const service = { namespace: "test", name: "unit" };

export const never = new AbortController().signal;

export const greedy: SamplingParams = { ...defaultSamplingParams, maxTokens: 24, temperature: 0, seed: 7 };

export interface UnitOptions {
  nats: NatsAccess;
  modelPath: string;
  nodes: number;
  devices: number;
  layout: Layout;
  calibrate?: boolean;
  settings?: Partial<z.input<typeof builtinSettingsSchema>>;
}

export interface TestNode extends Member {
  engine: BuiltinEngine;
}

export interface Sample {
  tokenIds: number[];
  logprobs: number[];
  topLogprobs: [number, number][][];
  finishReason?: string;
  cachedTokens?: number;
}

export interface Request {
  id: GenerationId;
  samples: Sample[];
  /** Rejects if the request is refused, or if a token is lost or repeated. */
  done: Promise<Sample[]>;
  /** Resolves once every sample has this many tokens. */
  reaches(tokens: number): Promise<void>;
}

export interface RequestOptions extends Partial<SamplingParams> {
  n?: number;
  priority?: number;
  /** By default, requests go to the members in turn. */
  on?: TestNode;
  /** What each sample has made already. */
  replayed?: number[][];
}

/** Built-in engines in this process, on real worker threads, that stand in for a unit until the test ends. */
export async function startUnit(options: UnitOptions) {
  const unit = new TestUnit(options);
  onTestFinished(() => unit.close());
  const members = range(options.nodes).map(() => unit.addNode());
  await unit.load(options.layout, members);
  return unit;
}

export class TestUnit {
  readonly rankSubjects = `test.${randomUUID()}.ranks`;
  readonly failures: Error[] = [];
  members: TestNode[] = [];
  arrangement: Arrangement = { epoch: 0, layout: "ep", members: [] };
  private readonly everyNode: TestNode[] = [];
  private readonly receivers = new Map<GenerationId, (event: SampleUpdate | Refusal) => void>();
  private epoch = 0;

  constructor(private readonly options: UnitOptions) {}

  /** An empty engine that is not a member yet. */
  addNode(modelPath = this.options.modelPath): TestNode {
    const { nats, devices, settings } = this.options;
    const self = { node: this.everyNode.length, instance: `node-${this.everyNode.length}` };
    const deliver = (events: (SampleUpdate | Refusal)[]) => {
      for (const event of events) this.receivers.get(event.id)?.(event);
    };
    const engine = new BuiltinEngine({
      settings: builtinSettingsSchema.parse({ name: "builtin", maxSequences: 32, ...settings }),
      modelPath,
      devices,
      self,
      nats,
      rankSubjects: this.rankSubjects,
      servicePrefix: servicePrefix(service),
      podIp: "127.0.0.1",
      unitSecret: "secret",
      listener: { tokens: deliver, refused: deliver, failed: (error) => this.failures.push(error) },
      log: silentLogger,
    });
    this.everyNode.push({ ...self, engine });
    return this.everyNode[self.node];
  }

  async load(layout: Layout, members = this.members) {
    const to = this.arrange(layout, members);
    const calibrate = this.options.calibrate ?? false;
    await Promise.all(members.map(({ engine }) => engine.load(to, { calibrate }, never)));
    [this.arrangement, this.members] = [to, members];
  }

  plan(layout: Layout, strategy: Strategy, members = this.members): SwitchPlan {
    return { from: this.arrangement, to: this.arrange(layout, members), strategy };
  }

  async prepare(plan: SwitchPlan) {
    await Promise.all(this.nodesOf(plan.from, plan.to).map(({ engine }) => engine.prepare(plan, never)));
  }

  /** Returns the figures of each node that took part. */
  async commit(plan: SwitchPlan) {
    const figures = await Promise.all(this.nodesOf(plan.from, plan.to).map(({ engine }) => engine.commit(never)));
    [this.arrangement, this.members] = [plan.to, this.nodesOf(plan.to)];
    return figures;
  }

  async switchTo(layout: Layout, strategy: Strategy = "overlapped", members = this.members) {
    const plan = this.plan(layout, strategy, members);
    await this.prepare(plan);
    return this.commit(plan);
  }

  submit(promptTokenIds: number[], options: RequestOptions = {}): Request {
    const serial = this.receivers.size;
    const fronts = this.arrangement.layout === "cp" ? this.members.slice(0, 1) : this.members;
    const { n = 1, priority = 0, on = fronts[serial % fronts.length], ...rest } = options;
    const { replayed = range(n).map(() => []), ...sampling } = rest;
    const { request, receive } = track(`test:${serial}`, replayed);
    this.receivers.set(request.id, receive);
    const samples = replayed.map((tokenIds, index) => ({ index, tokenIds }));
    on.engine.submit({ id: request.id, promptTokenIds, samples, sampling: { ...greedy, ...sampling }, priority });
    return request;
  }

  cancel(id: GenerationId, sample?: number) {
    for (const { engine } of this.everyNode) engine.cancel(id, sample);
  }

  async close() {
    await Promise.all(this.everyNode.map(({ engine }) => engine.close()));
  }

  private arrange(layout: Layout, members: TestNode[]): Arrangement {
    return { epoch: ++this.epoch, layout, members: members.map(({ node, instance }) => ({ node, instance })) };
  }

  private nodesOf(...arrangements: Arrangement[]) {
    return [...new Set(arrangements.flatMap(({ members }) => members.map(({ node }) => this.everyNode[node])))];
  }
}

function track(id: GenerationId, replayed: number[][]) {
  const samples = replayed.map((tokenIds): Sample => ({ tokenIds: [...tokenIds], logprobs: [], topLogprobs: [] }));
  const watchers = new Set<(error?: Error) => void>();
  const until = (condition: (sample: Sample) => unknown) =>
    new Promise<void>((resolve, reject) => {
      const check = (error?: Error) => (error ? reject(error) : samples.every(condition) && resolve());
      watchers.add(check);
      check();
    });
  const apply = (event: SampleUpdate | Refusal) => {
    if ("retry" in event) return Object.assign(new Error(event.message), { retry: event.retry });
    const sample = samples[event.sample];
    if (sample.finishReason || event.offset !== sample.tokenIds.length) {
      return new Error(`${id} got token ${event.offset} after ${sample.tokenIds.length} tokens`);
    }
    sample.tokenIds.push(...event.tokenIds);
    sample.logprobs.push(...event.logprobs);
    sample.topLogprobs.push(...(event.topLogprobs ?? []));
    if (event.cachedTokens) sample.cachedTokens = event.cachedTokens;
    sample.finishReason = event.finishReason;
    return undefined;
  };
  const request: Request = {
    id,
    samples,
    done: until(({ finishReason }) => finishReason).then(() => samples),
    reaches: (tokens) => until(({ tokenIds }) => tokenIds.length >= tokens),
  };
  const receive = (event: SampleUpdate | Refusal) => {
    const error = apply(event);
    for (const watcher of watchers) watcher(error);
  };
  return { request, receive };
}
