import type { ChildProcess } from "node:child_process";
import { EventEmitter } from "node:events";
import { labels } from "../../../controllers/shared/names.js";
import type { Pod } from "../../../src/kube/objects.js";
import type { ProbeNews, ProbeOrder } from "./probe.js";
import { until } from "./until.js";

/** One start of a pod's container, and the line to its probe. */
export class PodProcess {
  /** `operator`, `gateway`, `rollout`, or `agent` and its slot. */
  readonly role: string;
  readonly news = new EventEmitter();
  /** Of its probes, once it has logged that. */
  port: number | undefined;
  streamsCut = 0;
  /** It ended as it should: an operator that has lost its lease, or a process that found no NATS at its start. */
  gaveUp = false;
  /** Its pod was deleted while it ran. If it is slow to end, it is killed. */
  dismissed = false;
  private killed = false;
  private frozen = false;

  constructor(
    readonly pod: Pod,
    private readonly child: ChildProcess,
  ) {
    this.role = [pod.spec.containers[0]?.name, pod.metadata.labels?.[labels.slot]].filter(Boolean).join(" ");
    child.on("message", (news: ProbeNews) => this.news.emit(news.type, news));
    this.news.on("cut", ({ streams }) => {
      this.streamsCut += streams;
    });
  }

  get alive(): boolean {
    return !this.killed && !this.ended;
  }

  get ended(): boolean {
    return this.child.exitCode !== null || this.child.signalCode !== null;
  }

  /** It crashed. */
  get failed(): boolean {
    const wasKilled = this.killed || (this.dismissed && /^SIG(KILL|TERM)$/.test(this.child.signalCode ?? ""));
    return this.ended && !wasKilled && !this.gaveUp && this.child.exitCode !== 0;
  }

  order(order: ProbeOrder): void {
    if (this.alive && this.child.connected) this.child.send(order, () => {});
  }

  kill(): void {
    this.killed = true;
    this.child.kill("SIGKILL");
  }

  freeze(): void {
    this.frozen = true;
    this.child.kill("SIGSTOP");
  }

  thaw(): Promise<void> {
    this.frozen = false;
    return this.resume();
  }

  /** Lets a tripped agent go on, unless it is frozen. It reports before it stops, so one signal may not do. */
  async resume(): Promise<void> {
    if (this.frozen) return;
    let answered = false;
    this.news.once("pong", () => {
      answered = true;
    });
    await until(`the ${this.role} to run again`, () => {
      this.child.kill("SIGCONT");
      this.order({ type: "ping" });
      return answered || !this.alive;
    });
  }

  async isReady(): Promise<boolean> {
    const signal = AbortSignal.timeout(5000);
    const response = await fetch(`http://127.0.0.1:${this.port}/readyz`, { signal }).catch(() => undefined);
    await response?.body?.cancel();
    return response?.ok ?? false;
  }
}
