import { createRequire } from "node:module";
import { dirname, join } from "node:path";

/** A file of this package, in a clone or where it is installed. */
export function packagePath(path: string): string {
  return join(dirname(createRequire(import.meta.url).resolve("#root/package.json")), path);
}
