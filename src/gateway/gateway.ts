import { createServer } from "node:http";
import type { Registry } from "prom-client";
import type { TextModel } from "../model/tokenizer/text-model.js";
import { withDeadline } from "../support/async.js";
import { listen } from "../support/http.js";
import { type AppParts, createApp } from "./api-server.js";
import type { GatewayContext } from "./context.js";
import { InputProcessor } from "./input-processor.js";
import { Journal } from "./journal/journal.js";
import { type RedisAccess, RedisStore } from "./journal/redis-store.js";
import { GatewayMetrics } from "./metrics.js";
import { RequestManager } from "./request-manager.js";
import { RequestRouter } from "./router/router.js";
import { ServiceControl } from "./service-control.js";

/** Longer than load balancers keep an idle connection, so that it is never closed under their next request. */
const keepAliveMs = 120_000;
const flushTimeoutMs = 2000;

export interface GatewayOptions extends Omit<GatewayContext, "metrics">, Pick<AppParts, "model" | "keys" | "view"> {
  host: string;
  redis?: RedisAccess;
}

export interface Gateway {
  port: number;
  /** What /metrics serves. */
  registry: Registry;
  /** Drains, then stops. The bus is left open. */
  close(): Promise<void>;
}

/** Puts a gateway's parts together, and starts listening. */
export async function startGateway(options: GatewayOptions): Promise<Gateway> {
  const { model: loaded, host, keys, redis, view, ...shared } = options;
  const { config, bus, log } = shared;
  const context = { ...shared, metrics: new GatewayMetrics() };
  const store = redis && new RedisStore(redis, config.service, log);
  await store?.connecting();
  const journal = new Journal(context, store);
  const router = new RequestRouter(context);
  // The context length follows the engine, which may report another than the config has.
  const model: TextModel = {
    ...loaded,
    get contextLength(): number {
      return router.registry.engineContextLength ?? config.contextLength ?? loaded.contextLength;
    },
  };
  const input = new InputProcessor(context, model);
  const requests = new RequestManager(context, model, router, journal);
  const control = new ServiceControl(context, router, (ids) => requests.abort(ids));

  // A gateway stays ready when its units fail or sleep: it holds requests, where an unready one would refuse them.
  const whyNotReady = (): string | undefined => {
    if (requests.draining) return "this gateway is shutting down";
    if (!bus.connected) return "this gateway is not connected to NATS";
    return router.hasServed || config.scalesToZero ? undefined : "no unit serves yet";
  };
  const server = createServer(createApp(context, { model, input, requests, control, keys, view, whyNotReady }));
  server.keepAliveTimeout = keepAliveMs;

  const close = async (): Promise<void> => {
    await requests.drain(() => input.busy);
    await input.close();
    control.close();
    router.close();
    // What has not reached the clients or NATS by then is made up for by their retries and by the lease's expiry.
    const sent = [new Promise((resolve) => server.close(resolve)), bus.flush()];
    await withDeadline(Promise.all(sent), flushTimeoutMs, "the last messages").catch(() => undefined);
    server.closeAllConnections();
  };
  try {
    return { port: await listen(server, host, config.port), registry: context.metrics.registry, close };
  } catch (error) {
    await close();
    throw error;
  }
}
