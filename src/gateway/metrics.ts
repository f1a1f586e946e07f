import { Counter, exponentialBuckets, Gauge, Histogram, Registry } from "prom-client";

/** Labels come from the service's tiers and from fixed lists, never from a request. */
export class GatewayMetrics {
  readonly registry = new Registry();

  readonly requests = new Counter(
    this.named("requests_total", "API requests that have ended; status 499 is a client that left.", "route", "status"),
  );
  readonly promptTokens = new Counter(this.named("prompt_tokens_total", "Prompt tokens accepted.", "tier"));
  readonly outputTokens = new Counter(this.named("output_tokens_total", "Output tokens received.", "tier"));
  readonly replays = new Counter(this.named("replays_total", "Prompts sent to an agent again.", "cause"));
  readonly journalErrors = new Counter(this.named("journal_errors_total", "Redis calls that failed."));
  readonly resumed = new Counter(this.named("resumed_requests_total", "Requests continued from the journal."));
  readonly queued = new Gauge(this.named("queued_sequences", "Sequences that wait at this gateway.", "tier"));
  readonly active = new Gauge(this.named("active_sequences", "Sequences that agents hold for this gateway.", "tier"));
  readonly agents = new Gauge(this.named("serving_agents", "Agents that can take requests."));
  readonly timeToFirstToken = new Histogram({
    ...this.named("time_to_first_token_seconds", "From a sample's arrival to its first token.", "tier"),
    buckets: exponentialBuckets(0.005, 2, 17),
  });
  readonly timePerToken = new Histogram({
    ...this.named("time_per_token_seconds", "A finished sample's mean time between tokens.", "tier"),
    buckets: exponentialBuckets(0.001, 1.6, 18),
  });

  private named<Label extends string = never>(
    name: string,
    help: string,
    ...labelNames: Label[]
  ): { name: string; help: string; labelNames: Label[]; registers: Registry[] } {
    return { name: `moeshift_gateway_${name}`, help, labelNames, registers: [this.registry] };
  }
}
