import type { Bus } from "../protocol/bus.js";
import type { GatewayConfig } from "../protocol/gateway-config.js";
import type { Clock } from "../support/clock.js";
import type { Logger } from "../support/log.js";
import type { GatewayMetrics } from "./metrics.js";

/** What every part of one gateway shares. */
export interface GatewayContext {
  config: GatewayConfig;
  bus: Bus;
  clock: Clock;
  log: Logger;
  metrics: GatewayMetrics;
}
