import { existsSync } from "node:fs";
import { readdir } from "node:fs/promises";
import { basename, join } from "node:path";
import { Template } from "@huggingface/jinja";
import { z } from "zod";
import { InputError, messageOf } from "../../support/errors.js";
import { readText } from "../../support/text.js";
import { readOptionalModelJson } from "../loader/folder.js";
import type { TokenizerConfig } from "./tokenizer.js";

/** A message goes to the template as it is, with `tool_calls` or whatever else it has. */
export interface ChatMessage {
  role: string;
  content?: unknown;
}

export interface ChatOptions {
  /** Ends the text with the opening of the assistant's turn. True unless given. */
  addGenerationPrompt?: boolean;
  tools?: readonly unknown[];
  /** More variables for the template, such as `enable_thinking`. */
  kwargs?: Record<string, unknown>;
  /** One of the model's named templates. Otherwise `tool_use` if there are tools and the model has it, or `default`. */
  name?: string;
}

/** A model's chat templates. Each is compiled at first use, so one that cannot be parsed stops only its own requests. */
export class ChatTemplate {
  private readonly compiled = new Map<string, Render>();

  /** Template files win over tokenizer_config.json, as they do in Transformers. Undefined if the model has none. */
  static async load(folder: string, config: TokenizerConfig): Promise<ChatTemplate | undefined> {
    let sources = await templateFiles(folder);
    if (sources.size === 0) sources = config.templates;
    if (sources.size === 0) sources = await processorTemplate(folder);
    return sources.size > 0 ? new ChatTemplate(sources, config.namedTokens) : undefined;
  }

  constructor(
    private readonly sources: ReadonlyMap<string, string>,
    private readonly namedTokens: Record<string, string>,
  ) {}

  /** Encode the result with `addSpecialTokens: false`. Whatever the template raises becomes an InputError. */
  render<Message extends ChatMessage>(messages: readonly Message[], options: ChatOptions = {}): string {
    const { addGenerationPrompt = true, tools, kwargs } = options;
    const render = this.template(options.name ?? (tools && this.sources.has("tool_use") ? "tool_use" : "default"));
    try {
      return render({
        ...this.namedTokens,
        documents: null,
        ...kwargs,
        messages,
        tools: tools ?? null,
        add_generation_prompt: addGenerationPrompt,
      });
    } catch (error) {
      throw new InputError(`the chat template refused these messages: ${messageOf(error)}`);
    }
  }

  private template(name: string): Render {
    const source = this.sources.get(name);
    if (source === undefined) {
      throw new InputError(
        `the model has no chat template named "${name}"; it has ${[...this.sources.keys()].join(", ")}`,
      );
    }
    try {
      const template = this.compiled.get(name) ?? compileTemplate(source);
      this.compiled.set(name, template);
      return template;
    } catch (error) {
      throw new InputError(`the model's chat template "${name}" cannot be parsed: ${messageOf(error)}`);
    }
  }
}

async function templateFiles(folder: string): Promise<Map<string, string>> {
  const sources = new Map<string, string>();
  const main = join(folder, "chat_template.jinja");
  if (existsSync(main)) sources.set("default", await readText(main));
  const additional = join(folder, "additional_chat_templates");
  for (const file of existsSync(additional) ? await readdir(additional) : []) {
    if (file.endsWith(".jinja")) sources.set(basename(file, ".jinja"), await readText(join(additional, file)));
  }
  return sources;
}

/** Multimodal models saved by Transformers 4 keep their template in chat_template.json. */
async function processorTemplate(folder: string): Promise<Map<string, string>> {
  const schema = z.object({ chat_template: z.string().optional() });
  const { chat_template: source } = await readOptionalModelJson(folder, "chat_template.json", schema);
  return new Map(source === undefined ? [] : [["default", source]]);
}

type SyntaxNode = Record<string, unknown>;

/** A value inside the library's interpreter. */
interface Value {
  type: string;
  value: unknown;
}

const printer = "__python_str";
const blocks = new Set(["body", "alternate", "defaultBlock"]);
/** The nodes of a block that print no value of their own. */
const statements = new Set([
  "StringLiteral",
  "If",
  "For",
  "Set",
  "Macro",
  "CallStatement",
  "FilterStatement",
  "Comment",
  "Break",
  "Continue",
]);

type Render = (variables: Record<string, unknown>) => string;

/**
 * Models are trained on what Python's Jinja writes: `True`, `None` and `{'a': 1}`, where the library would write
 * JSON. So each `{{ value }}` and `value | string` is routed through a function that spells values as Python does.
 */
function compileTemplate(source: string): Render {
  const template = new Template(source.replace(/\r\n?/g, "\n"));
  rewrite(template.parsed);
  return (variables) => template.render({ ...variables, [printer]: (values: Value[]) => values.map(str).join("") });
}

function rewrite(child: unknown): unknown {
  if (Array.isArray(child)) return child.map(rewrite);
  if (typeof child !== "object" || child === null) return child;
  const node = child as SyntaxNode;
  for (const key of Object.keys(node)) {
    const value = rewrite(node[key]);
    const isBlock = blocks.has(key) && Array.isArray(value);
    node[key] = isBlock ? value.map((item) => (statements.has(item.type) ? item : printed(item))) : value;
  }
  const isStringFilter = node.type === "FilterExpression" && (node.filter as SyntaxNode).value === "string";
  return isStringFilter ? printed(node.operand) : node;
}

/** The list keeps the value's type, which the library strips from a bare argument. */
function printed(expression: unknown): SyntaxNode {
  const args = [{ type: "ArrayLiteral", value: [expression] }];
  return { type: "CallExpression", callee: { type: "Identifier", value: printer }, args };
}

function str(item: Value): string {
  if (item.type === "NullValue") return "None";
  if (item.type === "UndefinedValue") return "";
  if (item.type === "BooleanValue") return item.value ? "True" : "False";
  if (Array.isArray(item.value)) return `[${item.value.map(repr).join(", ")}]`;
  if (item.value instanceof Map) {
    return `{${[...item.value].map(([key, value]) => `${quoted(key)}: ${repr(value)}`).join(", ")}}`;
  }
  return String(item);
}

function repr(item: Value): string {
  return typeof item.value === "string" ? quoted(item.value) : str(item);
}

function quoted(text: string): string {
  const escaped = JSON.stringify(text).slice(1, -1).replaceAll('\\"', '"');
  return text.includes("'") && !text.includes('"') ? `"${escaped}"` : `'${escaped.replaceAll("'", "\\'")}'`;
}
