/** Aborts on SIGINT or SIGTERM, or when the parent that forked this process has gone. */
export function shutdownSignal(): AbortSignal {
  const controller = new AbortController();
  for (const event of ["SIGINT", "SIGTERM", "disconnect"] as const) {
    process.on(event, () => controller.abort(new Error(`stopped by ${event}`)));
  }
  process.channel?.unref();
  return controller.signal;
}
