import { Agent } from "../../src/agent/agent.js";
import type { Engine } from "../../src/protocol/engine.js";
import type { AgentOutput, GenerationId, GenerationRequest } from "../../src/protocol/generation.js";
import type { EngineCapabilities, EngineSignals } from "../../src/protocol/reports.js";
import { Subjects } from "../../src/protocol/subjects.js";
import type { Layout, UnitCommand } from "../../src/protocol/unit.js";
import { at, range } from "../../src/support/collections.js";
import { silentLogger } from "../../src/support/log.js";
import { ManualClock } from "../support/manual-clock.js";
import { MemoryBus } from "../support/memory-bus.js";

export const figures = {
  prepareMs: 5,
  pauseMs: 1,
  weightBytesBetweenNodes: 64,
  weightBytesWithinNode: 32,
  kvBytes: 8,
  requestsMoved: 1,
  tokensRecomputed: 3,
};

const member = (node: number) => ({ node, instance: `agent-${node}` });

export const arrangement = (epoch: number, layout: Layout, nodes: number[]) => ({
  epoch,
  layout,
  members: nodes.map(member),
});

export const generation = (id: GenerationId) =>
  ({ id, samples: [{ index: 0, tokenIds: [] as number[] }] }) as GenerationRequest;

/** An engine whose long operations end when the test says so. */
class ScriptedEngine implements Engine {
  readonly updater = { stage: async () => {}, apply: async () => {}, discard: async () => {} };
  readonly calls: string[] = [];
  pending?: { name: string; resolve(result: typeof figures): void; reject(error: unknown): void };
  private readonly work = new Set<GenerationId>();

  capabilities = () => ({}) as EngineCapabilities;
  signals = () => ({}) as EngineSignals;
  load = async (_to: unknown, _options: unknown, signal: AbortSignal) => void (await this.begin("load", signal));
  prepare = async (_plan: unknown, signal: AbortSignal) => void (await this.begin("prepare", signal));
  commit = (signal: AbortSignal) => this.begin("commit", signal);
  abort = async () => void this.calls.push("abort");
  submit = ({ id }: GenerationRequest) => void this.work.add(id);
  cancel = (id: GenerationId) => void this.work.delete(id);
  held = () => this.ids().map((id) => ({ id, sample: 0, tokens: 0 }));
  close = async () => this.work.clear();
  ids = () => [...this.work];

  async fail(error: Error) {
    this.pending?.reject(error);
    await new Promise(setImmediate);
  }

  private begin(name: string, signal: AbortSignal) {
    this.calls.push(name);
    return new Promise<typeof figures>((resolve, reject) => {
      this.pending = { name, resolve, reject };
      signal.addEventListener("abort", () => reject(signal.reason));
    });
  }
}

/** Real agents over scripted engines, on a bus and a clock that the test holds. */
export function scriptedUnit(size: number) {
  const bus = new MemoryBus();
  const clock = new ManualClock();
  const subjects = new Subjects({ namespace: "default", name: "demo" });
  const engines = range(size).map(() => new ScriptedEngine());
  const agents = engines.map(
    (engine, node) =>
      new Agent({
        self: member(node),
        unit: 0,
        createEngine: () => engine,
        checkpoints: { locate: async (weights) => weights },
        bus,
        subjects,
        clock,
        log: silentLogger,
      }),
  );
  const outputs: Record<string, AgentOutput[]> = { g: [] };
  bus.subscribe(subjects.output("g"), (output) => outputs.g?.push(output));
  return {
    bus,
    clock,
    subjects,
    agent: (node: number) => at(agents, node),
    engine: (node: number) => at(engines, node),
    reports: () => agents.map((agent) => agent.report()),
    output: (gateway: string) => outputs[gateway] ?? [],
    async command(command: UnitCommand) {
      bus.publish(subjects.commands(0), command);
      await bus.flush();
    },
    async submit(node: number, work: GenerationRequest) {
      bus.publish(subjects.generations(member(node).instance), work);
      await bus.flush();
    },
    /** Ends the named operation on every engine that is in it. */
    async finish(name: string) {
      for (const { pending } of engines) if (pending?.name === name) pending.resolve(figures);
      await bus.flush();
    },
  };
}
