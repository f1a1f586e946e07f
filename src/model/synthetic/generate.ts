import { existsSync } from "node:fs";
import { mkdir, mkdtemp, readdir, readFile, rename, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import type { FloatType } from "../../kernels/matrix.js";
import { codeOf, InputError, messageOf } from "../../support/errors.js";
import { families } from "../families.js";
import { SafetensorsFile, writeSafetensors } from "../loader/safetensors.js";
import { parseModelConfig } from "../parse-config.js";
import { type PresetName, presets } from "./presets.js";
import { endTokenId, tokenizerFiles } from "./tokenizer-files.js";
import { randomTensors } from "./weights.js";

/** Describes a model with random weights, for demos, tests and benchmarks. */
export interface ModelRecipe {
  /** The keys of a config.json. Those left out take the family's defaults, which are those of a full-size model. */
  config: Record<string, unknown>;
  seed: number;
  /** `bf16` unless given. */
  dtype?: FloatType;
  /** Makes the end token come up so that sampled lengths have a long tail. It needs untied embeddings. */
  longTailed?: boolean;
}

/** Raise this whenever a recipe comes to give other weights. */
const generatorVersion = 1;
const weightsFile = "model.safetensors";
const draftPrefix = ".moeshift-draft-";
const torchTypes: Record<FloatType, string> = { f32: "float32", bf16: "bfloat16", f16: "float16" };

export function presetRecipe(name: PresetName, seed = 0): ModelRecipe {
  return { config: presets[name], seed, longTailed: true };
}

/** Writes a Hugging Face folder with seeded random weights, unless it is there already. It replaces no other file. */
export async function generateModel(
  folder: string,
  recipe: ModelRecipe,
  signal?: AbortSignal,
): Promise<"written" | "unchanged"> {
  const { seed, dtype = "bf16", longTailed = false } = recipe;
  const config = parseModelConfig(recipe.config, "the model's shape");
  if (longTailed && config.tiedEmbeddings) throw new InputError("long-tailed lengths need untied embeddings");
  const tokenIds = { bos_token_id: null, eos_token_id: endTokenId };
  const architectures = [families[config.family]?.architecture];
  const texts = {
    ...tokenizerFiles(config.vocabSize, config.contextLength),
    "generation_config.json": json({ ...tokenIds, do_sample: true }),
    // This is written last, because a folder that has it is taken to hold a whole model.
    "config.json": json({ architectures, ...recipe.config, ...tokenIds, torch_dtype: torchTypes[dtype] }),
  };
  const stamp = JSON.stringify({ version: generatorVersion, seed, dtype, longTailed, config });
  try {
    await mkdir(folder, { recursive: true });
    if (await holdsModel(folder, texts, stamp)) return "unchanged";
    const tensors = randomTensors(config, { seed, dtype, longTailed }, signal);
    await publish(folder, texts, (path) => writeSafetensors(path, tensors, { moeshift_generator: stamp }));
    // Another run may have filled the folder meanwhile, and this throws if that was with a different model.
    await holdsModel(folder, texts, stamp);
    return "written";
  } catch (error) {
    if (signal?.aborted || codeOf(error) === undefined) throw error;
    const cause = codeOf(error) === "EEXIST" ? "it is a file" : messageOf(error);
    throw new InputError(`cannot write a model to ${folder}: ${cause}`);
  }
}

/** False for a folder that is empty or has only part of this model. Throws if it has anything else instead. */
async function holdsModel(folder: string, texts: Record<string, string>, stamp: string): Promise<boolean> {
  const present = (await readdir(folder)).filter((name) => !name.startsWith(draftPrefix) && name !== "lost+found");
  const wanted = [weightsFile, ...Object.keys(texts)];
  const complete = wanted.every((name) => present.includes(name));
  for (const name of complete ? wanted : present) {
    const path = join(folder, name);
    const same =
      name === weightsFile
        ? stampOf(path) === stamp
        : wanted.includes(name) && (await readFile(path, "utf8")) === texts[name];
    if (!same) {
      throw new InputError(
        `${folder} already holds ${name}, which is not this model's; empty the folder or choose another`,
      );
    }
  }
  return complete;
}

function stampOf(path: string): string | undefined {
  const file = new SafetensorsFile(path);
  file.close();
  return file.metadata.moeshift_generator;
}

/**
 * Writes the files to a draft folder and then moves them into place. The draft is inside the model's folder, because
 * that may be a mount point or have a parent that cannot be written.
 */
async function publish(
  folder: string,
  texts: Record<string, string>,
  writeWeights: (path: string) => Promise<void>,
): Promise<void> {
  const draft = await mkdtemp(join(folder, draftPrefix));
  try {
    await writeWeights(join(draft, weightsFile));
    for (const [name, text] of Object.entries(texts)) await writeFile(join(draft, name), text);
    for (const name of [weightsFile, ...Object.keys(texts)]) {
      if (!existsSync(join(folder, name))) await rename(join(draft, name), join(folder, name));
    }
  } finally {
    await rm(draft, { recursive: true, force: true });
  }
}

function json(value: unknown): string {
  return `${JSON.stringify(value, null, 2)}\n`;
}
