import type { AgentReport } from "../../../src/protocol/reports.js";
import { Subjects } from "../../../src/protocol/subjects.js";
import { type Installation, service } from "./installation.js";

/** What the agents themselves say, rather than what the operator makes of it. */
export class AgentWatcher {
  failedAtMs = 0;
  private readonly latest = new Map<number, AgentReport>();

  constructor(private readonly installation: Installation) {
    installation.bus.subscribe(new Subjects(service).agentReports("*"), (report) => {
      this.latest.set(report.node, report);
      if (report.phase === "failed") this.failedAtMs = performance.now();
    });
  }

  /** The last report from each slot that has a process. */
  get agents(): AgentReport[] {
    return [...this.latest.values()].filter(({ node }) => this.installation.find(`agent ${node}`));
  }
}
