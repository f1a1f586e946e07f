import { mkdir, rename, rm } from "node:fs/promises";
import { dirname, join } from "node:path";
import { type Clock, sleep } from "../../support/clock.js";
import { range, sumOf } from "../../support/collections.js";
import { codeOf, InputError, messageOf } from "../../support/errors.js";
import type { Logger } from "../../support/log.js";
import { fetchFile, fileSize, type HubFile, type HubSource, isIntact, listFiles } from "./client.js";

export interface DownloadOptions extends HubSource {
  folder: string;
  /** Leave the weights out, as for a gateway. */
  tokenizerOnly: boolean;
  clock: Clock;
  log: Logger;
}

const parallelFiles = 4;
const maxFailures = 6;
const diskFaults = ["ENOSPC", "EDQUOT", "EROFS", "EACCES", "EEXIST", "ENOTDIR"];

// These patterns accept no name that could lead out of the folder.
const settingsName = /^(additional_chat_templates\/)?\w[-\w.]*\.(json|jinja|model|tiktoken|txt|py)$/;
const weightsName = /^\w[-\w.]*\.safetensors$/;

function choose(files: HubFile[], { repository, tokenizerOnly }: DownloadOptions): HubFile[] {
  const settings = files.filter(({ name }) => settingsName.test(name));
  if (!settings.some(({ name }) => name === "config.json")) {
    throw new InputError(`${repository} has no config.json, so it is not a model as Transformers saves one`);
  }
  if (tokenizerOnly) return settings.filter(({ name }) => !name.endsWith(".index.json"));
  // Mistral's repositories hold every weight a second time, in their own format.
  const weights = files.filter(({ name }) => weightsName.test(name) && !name.startsWith("consolidated"));
  if (weights.length === 0) throw new InputError(`${repository} has no weights in the safetensors format`);
  return [...weights, ...settings];
}

/** Gives up after several failures in a row that brought `progress` no further. */
async function withRetries<T>(
  what: string,
  work: () => Promise<T>,
  options: DownloadOptions,
  progress = (): number => 0,
): Promise<T> {
  for (let failures = 0, furthest = progress(); ; failures++) {
    try {
      return await work();
    } catch (error) {
      if (error instanceof InputError || diskFaults.includes(codeOf(error) ?? "")) throw error;
      if (progress() > furthest) [failures, furthest] = [0, progress()];
      const cause = messageOf(error instanceof Error ? (error.cause ?? error) : error);
      if (failures + 1 >= maxFailures) throw new InputError(`cannot download ${what}: ${cause}`);
      options.log.warn({ cause }, `trying ${what} again`);
      await sleep(options.clock, 500 * 2 ** failures);
    }
  }
}

/**
 * Makes `folder` a copy of a hub model. Files gather in a hidden folder, where a later run resumes them, and move
 * out only when all have their checksums. config.json moves last, so a folder that has it is whole.
 */
export async function downloadModel(options: DownloadOptions): Promise<void> {
  const { folder, repository, log } = options;
  const files = choose(await withRetries(`the file list of ${repository}`, () => listFiles(options), options), options);
  try {
    const missing: HubFile[] = [];
    for (const file of files) if (!(await isIntact(file, join(folder, file.name)))) missing.push(file);
    log.info({ files: missing.length, bytes: sumOf(missing, ({ size }) => size) }, `downloading ${repository}`);
    await fetchAll(missing, options);
  } catch (error) {
    if (!diskFaults.includes(codeOf(error) ?? "")) throw error;
    throw new InputError(`cannot write to ${folder}: ${messageOf(error)}`);
  }
}

async function fetchAll(files: HubFile[], options: DownloadOptions): Promise<void> {
  const staging = join(options.folder, ".partial");
  const staged = ({ name, digest }: HubFile): string => join(staging, `${digest}-${encodeURIComponent(name)}`);
  await mkdir(staging, { recursive: true });
  // The workers share one iterator, so each file goes to one of them.
  const waiting = files.values();
  const work = async (): Promise<void> => {
    for (const file of waiting) {
      const path = staged(file);
      const progress = (): number => fileSize(path);
      await withRetries(file.name, () => fetchFile(options, file, path), options, progress);
      options.log.info({ bytes: file.size }, `downloaded ${file.name}`);
    }
  };
  await Promise.all(range(parallelFiles).map(work));
  const isConfig = ({ name }: HubFile): number => Number(name === "config.json");
  for (const file of files.toSorted((a, b) => isConfig(a) - isConfig(b))) {
    await mkdir(dirname(join(options.folder, file.name)), { recursive: true });
    await rename(staged(file), join(options.folder, file.name));
  }
  await rm(staging, { recursive: true });
}
