import { expect, onTestFinished } from "vitest";
import { Driver } from "../../../src/agent/drivers/driver.js";
import type { WeightsRef } from "../../../src/protocol/controls.js";
import type { EngineUpdate } from "../../../src/protocol/engine.js";
import { type ExternalSettings, externalSettingsSchema } from "../../../src/protocol/engine-settings.js";
import {
  defaultSamplingParams,
  type GenerationId,
  type GenerationRequest,
  type Refusal,
  type SamplingParams,
} from "../../../src/protocol/generation.js";
import type { Arrangement, Layout, Strategy } from "../../../src/protocol/unit.js";
import { systemClock } from "../../../src/support/clock.js";
import { at, range } from "../../../src/support/collections.js";
import { silentLogger } from "../../../src/support/log.js";
import { eventually } from "../../support/eventually.js";
import { fixtureFolder } from "../../support/fixtures.js";
import { MemoryBus } from "../../support/memory-bus.js";
import { standIns } from "./stand-ins.js";

export const sampling: SamplingParams = { ...defaultSamplingParams, maxTokens: 20, temperature: 0 };

const never = new AbortController().signal;

/** Drivers over stand-in engines, with the test in the place of operator and gateway. */
export class DrivenUnit {
  readonly engines = standIns();
  readonly bus = new MemoryBus();
  readonly updates: EngineUpdate[] = [];
  readonly refusals: Refusal[] = [];
  readonly failures: string[] = [];
  readonly drivers: Driver[];
  private arrangement: Arrangement;
  private epoch = 0;
  private serial = 0;

  constructor(
    settings: Partial<ExternalSettings>,
    { nodes = 1, devices = 2, hostBytes = 1e12, environment = {} } = {},
  ) {
    const members = range(nodes).map((node) => ({ node, instance: `agent-${node}` }));
    this.arrangement = { epoch: 0, layout: "tp", members };
    this.drivers = members.map(
      (self) =>
        new Driver({
          settings: externalSettingsSchema.parse(settings),
          modelPath: fixtureFolder("qwen3-moe"),
          ...{ self, devices, hostBytes, podIp: "127.0.0.1", bus: this.bus, rankSubjects: "ranks" },
          environment: { ...this.engines.environment, STAND_IN_NODE: String(self.node), ...environment },
          listener: {
            tokens: (updates) => this.updates.push(...updates),
            refused: (refusals) => this.refusals.push(...refusals),
            failed: (error) => this.failures.push(error.message),
          },
          clock: systemClock,
          log: silentLogger,
        }),
    );
    onTestFinished(async () => void (await Promise.all(this.drivers.map((driver) => driver.close()))));
  }

  get first() {
    return at(this.drivers, 0);
  }

  /** What the live processes run, sorted. */
  get running() {
    return this.engines
      .alive()
      .map(({ layout }) => layout)
      .sort();
  }

  async load(layout: Layout, calibrate = false, signal = never) {
    this.arrangement = { ...this.arrangement, epoch: ++this.epoch, layout };
    await this.onAll((driver) => driver.load(this.arrangement, { calibrate }, signal));
    return this;
  }

  async switch(layout: Layout, strategy: Strategy) {
    const to = { ...this.arrangement, epoch: ++this.epoch, layout };
    await this.onAll((driver) => driver.prepare({ from: this.arrangement, to, strategy }, never));
    const figures = await this.onAll((driver) => driver.commit(never));
    this.arrangement = to;
    return figures;
  }

  async update(weights: WeightsRef) {
    await this.onAll((driver) => driver.updater.stage(weights, { epoch: this.epoch, attempt: weights.serial }));
    await this.onAll((driver) => driver.updater.apply(never));
  }

  submit(
    promptTokenIds: number[],
    changes: Partial<SamplingParams> = {},
    more: Partial<GenerationRequest> = {},
    driver = this.first,
  ) {
    const id: GenerationId = `gateway:${++this.serial}`;
    const samples = [{ index: 0, tokenIds: [] }];
    driver.submit({ id, promptTokenIds, samples, sampling: { ...sampling, ...changes }, priority: 0, ...more });
    return id;
  }

  output(id: GenerationId, sample = 0) {
    const updates = this.updates.filter((update) => update.id === id && update.sample === sample);
    return {
      offset: updates[0]?.offset,
      tokenIds: updates.flatMap(({ tokenIds }) => tokenIds),
      logprobs: updates.flatMap(({ logprobs }) => logprobs),
      topLogprobs: updates.flatMap(({ topLogprobs }) => topLogprobs ?? []),
      finishReason: updates.at(-1)?.finishReason,
    };
  }

  async finished(id: GenerationId, sample = 0) {
    await eventually(() => expect(this.output(id, sample).finishReason).toBeDefined());
    return this.output(id, sample);
  }

  async started(id: GenerationId) {
    await eventually(() => expect(this.output(id).tokenIds).not.toEqual([]));
    return id;
  }

  /** Waits for every driver, and then throws the first error. */
  async onAll<T>(call: (driver: Driver) => Promise<T>) {
    const calls = this.drivers.map(call);
    await Promise.allSettled(calls);
    return Promise.all(calls);
  }
}
