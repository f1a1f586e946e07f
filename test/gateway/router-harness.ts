import type { HttpError } from "../../src/gateway/errors.js";
import { GatewayMetrics } from "../../src/gateway/metrics.js";
import { RequestRouter } from "../../src/gateway/router/router.js";
import { SampleBuffer, SequenceGroup } from "../../src/gateway/router/sequence-group.js";
import { type GatewayConfigInput, gatewayConfigSchema } from "../../src/protocol/gateway-config.js";
import type { SamplingParams } from "../../src/protocol/generation.js";
import type { GatewayReport } from "../../src/protocol/reports.js";
import { Subjects } from "../../src/protocol/subjects.js";
import { range } from "../../src/support/collections.js";
import { silentLogger } from "../../src/support/log.js";
import { FakeAgent, type FakeAgentOptions, fakeTokens } from "../support/fake-agent.js";
import { ManualClock } from "../support/manual-clock.js";
import { MemoryBus } from "../support/memory-bus.js";

const service = { namespace: "team", name: "demo" };

/** A router with no HTTP around it, in time that moves by hand. */
export function openRouter(settings: Partial<GatewayConfigInput> = {}) {
  const [bus, clock] = [new MemoryBus(), new ManualClock()];
  const config = gatewayConfigSchema.parse({ service, modelPath: "", ...settings });
  const router = new RequestRouter({ config, bus, clock, log: silentLogger, metrics: new GatewayMetrics() });
  const reports: GatewayReport[] = [];
  bus.subscribe(new Subjects(service).gatewayReports, (report) => reports.push(report));
  let seeds = 0;

  const agent = (options: FakeAgentOptions = {}) => new FakeAgent(bus, clock, service, options);
  const submit = ({ n = 1, maxTokens = 8, tier = 0, prompt = [1, 2] } = {}) => {
    const seed = ++seeds;
    const tokens: number[][] = range(n).map(() => []);
    const samples = tokens.map((read, index) => new SampleBuffer(index, (chunk) => read.push(...chunk.tokenIds) >= 0));
    const sampling = { seed, maxTokens, stopTokenIds: [], topLogprobs: 0 } as unknown as SamplingParams;
    const errors: HttpError[] = [];
    const group = new SequenceGroup({ promptTokenIds: prompt, sampling, openEnded: false, tier }, samples, (e) =>
      errors.push(e),
    );
    router.submit(group);
    return { group, tokens, errors, undisturbed: range(n).map((index) => fakeTokens(seed, index, maxTokens)) };
  };
  return { bus, clock, router, reports, agent, submit, pass: (ms = 0) => clock.advance(ms) };
}
