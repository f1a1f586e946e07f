import type { AbortMessage, ControlNotice, ControlRequest } from "./controls.js";
import type { AgentOutput, GatewayNotice, GenerationRequest } from "./generation.js";
import type { AgentReport, GatewayReport, ModelReport } from "./reports.js";
import type { ServiceSummary } from "./summary.js";
import type { UnitCommand } from "./unit.js";

/** A NATS subject, with the type of the messages that travel on it. */
export type Subject<Message> = string & { readonly carries?: Message };

export interface ServiceRef {
  namespace: string;
  name: string;
}

/** The version of every message below. Pods outlive operator upgrades, so within it fields may only be added. */
const root = "moeshift.v1";

/** Makes any text one subject token: no dot, wildcard or space survives. */
export function subjectToken(text: string): string {
  return text.replace(/[^A-Za-z0-9-]/g, (char) => `_${char.charCodeAt(0).toString(16)}_`);
}

/** Everything about a service travels under this prefix, and its credentials reach nothing else. */
export function servicePrefix(service: ServiceRef): string {
  return `${root}.${subjectToken(service.namespace)}.${subjectToken(service.name)}`;
}

export function offerSubject(prefix: string, name: string): string {
  return `${prefix}.offer.${subjectToken(name)}`;
}

/** The NATS subjects of one service, each with the type of its messages. */
export class Subjects {
  readonly prefix: string;

  constructor(service: ServiceRef) {
    this.prefix = servicePrefix(service);
  }

  commands(unit: number): Subject<UnitCommand> {
    return `${this.prefix}.unit.${unit}.commands`;
  }

  /** Under this prefix the ranks of a unit find each other and exchange tensors. */
  ranks(unit: number): string {
    return `${this.prefix}.unit.${unit}.ranks`;
  }

  agentReports(unit: number | "*"): Subject<AgentReport> {
    return `${this.prefix}.unit.${unit}.reports`;
  }

  generations(agentInstance: string): Subject<GenerationRequest> {
    return `${this.prefix}.agent.${subjectToken(agentInstance)}.generations`;
  }

  output(gatewayInstance: string): Subject<AgentOutput> {
    return `${this.prefix}.gateway.${subjectToken(gatewayInstance)}.output`;
  }

  get notices(): Subject<GatewayNotice> {
    return `${this.prefix}.gateways.notices`;
  }

  /** The policy has seen a request that waits for `cp`, and may switch a unit for it. */
  get cpOffers(): Subject<Record<string, never>> {
    return `${this.prefix}.gateways.cp`;
  }

  get gatewayReports(): Subject<GatewayReport> {
    return `${this.prefix}.gateways.reports`;
  }

  get controlRequests(): Subject<ControlRequest> {
    return `${this.prefix}.controls.requests`;
  }

  get controlNotices(): Subject<ControlNotice> {
    return `${this.prefix}.controls.notices`;
  }

  get aborts(): Subject<AbortMessage> {
    return `${this.prefix}.gateways.aborts`;
  }

  /** Under this prefix agents fetch the weights that a trainer offers. */
  offer(name: string): string {
    return offerSubject(this.prefix, name);
  }

  get modelReports(): Subject<ModelReport> {
    return `${this.prefix}.gateways.model`;
  }

  get summaryRequests(): Subject<Record<string, never>> {
    return `${this.prefix}.digest.requests`;
  }

  get summaries(): Subject<ServiceSummary> {
    return `${this.prefix}.digest.answers`;
  }
}
