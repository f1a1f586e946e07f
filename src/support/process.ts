import { createRequire } from "node:module";
import { dirname, join } from "node:path";
/** Aborts on SIGINT or SIGTERM, or when the parent that forked this process has gone. */
export function shutdownSignal(): AbortSignal {
  const controller = new AbortController();
  for (const event of ["SIGINT", "SIGTERM", "disconnect"] as const) {
    process.on(event, () => controller.abort(new Error(`stopped by ${event}`)));
  }
  process.channel?.unref();
  return controller.signal;
}

/** A file of this package, in a clone or where it is installed. */
export function packagePath(path: string): string {
  return join(dirname(createRequire(import.meta.url).resolve("#root/package.json")), path);
}
