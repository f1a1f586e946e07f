import { z } from "zod";

/** The names that architectures give their context length. */
const lengthKeys = [
  "max_position_embeddings",
  "n_positions",
  "max_seq_len",
  "seq_length",
  "max_sequence_length",
  "max_seq_length",
  "seq_len",
];

const scalingSchema = z.object({
  rope_type: z.string().optional(),
  type: z.string().optional(),
  factor: z.number().positive(),
  original_max_position_embeddings: z.int().positive().optional(),
});

/** The longest sequence that a config.json allows, with the stretch that its rope scaling adds. */
export function declaredContextLength(config: Record<string, unknown>): number | undefined {
  const length = lengthKeys.map((key) => z.int().positive().safeParse(config[key]).data).find(Boolean);
  const scaling = scalingSchema.safeParse(config.rope_scaling ?? config.rope_parameters).data;
  if (length === undefined || scaling === undefined) return length;
  const type = scaling.rope_type ?? scaling.type;
  const original = scaling.original_max_position_embeddings ?? length;
  if (type === "yarn") return Math.max(length, Math.floor(original * scaling.factor));
  // Gemma 3, like the other kinds of scaling, states the length after stretching.
  const stretches = (type === "linear" || type === "dynamic") && !String(config.model_type).startsWith("gemma3");
  return stretches ? Math.floor(length * scaling.factor) : length;
}
