import { z } from "zod";
import { readModelJson } from "../model/folder.js";
import type { Bus } from "../protocol/bus.js";
import type { GatewayConfig } from "../protocol/gateway-config.js";
import { modelReportIntervalMs } from "../protocol/reports.js";
import { Subjects } from "../protocol/subjects.js";
import { type Clock, every } from "../support/clock.js";

/** Shows the model's config.json to the operator, which cannot mount its volume. Returns a function that stops it. */
export async function announceModel(
  { modelPath, service }: GatewayConfig,
  bus: Bus,
  clock: Clock,
): Promise<() => void> {
  const report = { startedAtMs: clock.now(), config: await readModelJson(modelPath, "config.json", z.unknown()) };
  const announce = (): void => bus.publish(new Subjects(service).modelReports, report);
  announce();
  return every(clock, modelReportIntervalMs, announce);
}
