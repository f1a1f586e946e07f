import { Agent } from "../../src/agent/agent.js";
import type { MemoryCluster } from "../../src/kube/local/memory-cluster.js";
import type { Pod, PodStatus } from "../../src/kube/objects.js";
import { agentConfigSchema } from "../../src/protocol/agent-config.js";
import type { Bus } from "../../src/protocol/bus.js";
import type { Engine, EngineListener } from "../../src/protocol/engine.js";
import type { EngineCapabilities, EngineSignals } from "../../src/protocol/reports.js";
import { Subjects } from "../../src/protocol/subjects.js";
import { type Clock, sleep } from "../../src/support/clock.js";
import { silentLogger } from "../../src/support/log.js";
import { figures } from "../agent/scripted-unit.js";

type Operation = "load" | "prepare" | "commit" | "stage" | "apply";

/** What every engine of a test does. An operation takes 100 ms, unless `script` says otherwise. */
export class Behaviour {
  script: (operation: Operation, agent: FakeAgent) => number | Error | undefined = () => undefined;
  capabilities: EngineCapabilities = {
    layouts: ["ep", "tp"],
    strategies: ["overlapped", "inPlace"],
    resizes: true,
    maxSequenceTokens: 2048,
    limitations: [],
  };
  signals: EngineSignals = {
    running: 0,
    waiting: 0,
    contextTokens: 0,
    generatedTokens: 0,
    budgetTokens: 0,
    prefillTokens: 0,
    kvTokensUsed: 0,
    kvTokenCapacity: {},
    steps: [],
    switches: [],
  };
}

export function configOf(pod: Pick<Pod, "spec">) {
  return JSON.parse(pod.spec.containers[0]?.env?.find(({ name }) => name === "MOESHIFT_CONFIG")?.value ?? "");
}

/** The real agent, over an engine that only takes time. */
export class FakeAgent {
  readonly calls: Operation[] = [];
  readonly unit: number;
  readonly slot: number;
  listener!: EngineListener;
  /** Cut off from NATS. */
  mute = false;
  /** The folder that the engine's weights came from, unless they are the spec's. */
  folder: string | undefined;
  private readonly agent: Agent;

  constructor(pod: Pod, instance: string, bus: Bus, clock: Clock, behaviour: Behaviour) {
    const config = agentConfigSchema.parse(configOf(pod));
    [this.unit, this.slot] = [config.unit, config.node];
    const operate = async (operation: Operation, signal: AbortSignal) => {
      this.calls.push(operation);
      const result = behaviour.script(operation, this) ?? 100;
      await sleep(clock, result instanceof Error ? 100 : result, signal);
      if (result instanceof Error) throw result;
    };
    let staged: string | undefined;
    const engine: Engine = {
      updater: {
        stage: ({ path }, _attempt, signal) => {
          staged = path;
          return operate("stage", signal);
        },
        apply: async (signal) => {
          await operate("apply", signal);
          this.folder = staged;
        },
        discard: async () => {},
      },
      capabilities: () => behaviour.capabilities,
      signals: () => behaviour.signals,
      load: (_to, { weights }, signal) => {
        this.folder = weights?.path;
        return operate("load", signal);
      },
      prepare: (_plan, signal) => operate("prepare", signal),
      commit: (signal) => operate("commit", signal).then(() => figures),
      abort: async () => {},
      submit() {},
      cancel() {},
      held: () => [],
      close: async () => {},
    };
    this.agent = new Agent({
      self: { node: config.node, instance },
      unit: config.unit,
      host: config.host,
      createEngine: (listener) => {
        this.listener = listener;
        return engine;
      },
      checkpoints: { locate: async (weights) => weights },
      bus: linkTo(bus, () => !this.mute),
      subjects: new Subjects(config.service),
      clock,
      log: silentLogger,
    });
  }

  report() {
    return this.agent.report();
  }

  kill() {
    this.mute = true;
    void this.agent.close();
  }
}

/** One client's connection to a shared bus. */
export function linkTo(bus: Bus, isUp: () => boolean): Bus {
  return {
    get connected() {
      return isUp();
    },
    publish: (subject, message) => isUp() && bus.publish(subject, message),
    subscribe: (subject, handle) => bus.subscribe(subject, (message) => isUp() && handle(message)),
    flush: () => bus.flush(),
    close: async () => {},
  };
}

/** Starts an agent for each agent pod, and calls gateways ready. */
export class FakeKubelet {
  readonly agents = new Map<string, FakeAgent>();
  /** A status to leave a new pod in, instead of starting it. */
  holds: (pod: Pod) => PodStatus | undefined = () => undefined;
  private started = 0;

  constructor(
    private readonly cluster: MemoryCluster,
    private readonly bus: Bus,
    private readonly clock: Clock,
    private readonly behaviour: Behaviour,
  ) {
    cluster.watch("Pod", (current, previous) => {
      if (current && !previous) clock.after(50, () => this.start(current));
      if (previous && !current) this.stop(previous);
    });
    cluster.watch("Deployment", (deployment) => {
      if (!deployment) return;
      const { replicas } = deployment.spec;
      const observedGeneration = deployment.metadata.generation;
      const status = { observedGeneration, replicas, updatedReplicas: replicas, readyReplicas: replicas };
      void cluster.updateStatus<"Deployment">({ ...deployment, status });
    });
  }

  start(pod: Pod) {
    const held = this.holds(pod);
    if (!this.setStatus(pod, held ?? { phase: "Running" }) || held || pod.spec.containers[0]?.name !== "agent") return;
    this.agents.set(pod.metadata.uid, new FakeAgent(pod, `i${++this.started}`, this.bus, this.clock, this.behaviour));
  }

  stop(pod: Pod) {
    this.agents.get(pod.metadata.uid)?.kill();
    this.agents.delete(pod.metadata.uid);
  }

  setStatus(pod: Pod, status: PodStatus) {
    const latest = this.cluster.get("Pod", pod.metadata);
    if (latest?.metadata.uid !== pod.metadata.uid) return false;
    void this.cluster.updateStatus<"Pod">({ ...latest, status });
    return true;
  }
}
