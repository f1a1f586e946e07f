import { stat } from "node:fs/promises";
import { join } from "node:path";
import { InputError } from "../../support/errors.js";
import { readText } from "../../support/text.js";
import { parsePythonJson } from "./folder.js";

/** Reads a JSON file that a user names, or the config.json in it if it is a folder. Returns the file's own path too. */
export async function readConfigJson(fileOrFolder: string): Promise<{ json: unknown; path: string }> {
  const isFolder = (await stat(fileOrFolder).catch(() => undefined))?.isDirectory();
  const path = isFolder ? join(fileOrFolder, "config.json") : fileOrFolder;
  return { json: parsePythonJson(await readText(path), path), path };
}

/**
 * Typed reads of any family's config.json. Families spell one field in several ways, so a read takes every spelling.
 * The planner reads through this, since it must also size models that only vLLM or SGLang can run.
 */
export class ConfigFields {
  constructor(
    private readonly values: Record<string, unknown>,
    readonly source: string,
  ) {}

  static of(value: unknown, source: string): ConfigFields | undefined {
    const isObject = typeof value === "object" && value !== null && !Array.isArray(value);
    return isObject ? new ConfigFields(value as Record<string, unknown>, source) : undefined;
  }

  /** The fields that are set, which leaves out those that are zero, false or null. */
  get names(): string[] {
    return Object.keys(this.values).filter((name) => this.values[name]);
  }

  /** Whether the config has the field at all, even as zero or null. */
  has(name: string): boolean {
    return name in this.values;
  }

  raw(name: string): unknown {
    return this.values[name] ?? undefined;
  }

  /** A whole number. Zero and null mean that the feature is off, and read as absent. */
  count(...names: string[]): number | undefined {
    for (const name of names) {
      const value = this.raw(name);
      if (value === undefined || value === 0) continue;
      if (typeof value === "number" && Number.isSafeInteger(value) && value > 0) return value;
      throw new InputError(`${this.source}: ${name} must be a positive whole number, not ${JSON.stringify(value)}`);
    }
    return undefined;
  }

  required(...names: string[]): number {
    const value = this.count(...names);
    if (value === undefined) throw new InputError(`${this.source} gives no ${names.join(" or ")}`);
    return value;
  }

  flag(name: string): boolean | undefined {
    const value = this.raw(name);
    if (value === undefined || typeof value === "boolean") return value;
    throw new InputError(`${this.source}: ${name} must be true or false, not ${JSON.stringify(value)}`);
  }

  text(...names: string[]): string | undefined {
    return names.map((name) => this.raw(name)).find((value) => typeof value === "string");
  }

  list(name: string): unknown[] | undefined {
    const value = this.raw(name);
    return Array.isArray(value) ? value : undefined;
  }

  section(name: string): ConfigFields | undefined {
    return ConfigFields.of(this.raw(name), this.source);
  }
}
