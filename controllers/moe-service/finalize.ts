import { group, isFinished } from "../../src/api/meta.js";
import type { MoEService } from "../../src/api/moe-service.js";
import { withDeadline } from "../../src/support/deadline.js";
import { messageOf } from "../../src/support/errors.js";
import type { Context } from "../shared/context.js";

export const finalizer = `${group}/release`;

const releaseTimeoutMs = 10_000;

/** Lets a deleted service go within a bounded time. What it owns is left to the garbage collector. */
export async function finalize(context: Context, service: MoEService): Promise<void> {
  const { cluster, clock, log, platform, switches } = context;
  if (!service.metadata.finalizers?.includes(finalizer)) return;
  try {
    await withDeadline(platform.release(service), releaseTimeoutMs, "NATS and Redis", clock);
  } catch (error) {
    const message = `what the service kept in NATS and Redis was not cleared: ${messageOf(error)}`;
    log.warn({ service: service.metadata.name }, message);
    cluster.record(service, { type: "Warning", reason: "CleanupSkipped", message });
  }
  for (const old of switches.of(service.metadata).filter(isFinished)) await cluster.delete(old);
  const latest = cluster.get("MoEService", service.metadata);
  if (latest?.metadata.uid !== service.metadata.uid) return;
  await cluster.setFinalizers(latest, latest.metadata.finalizers?.filter((name) => name !== finalizer) ?? []);
}
