import { Template } from "@huggingface/jinja";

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

export type Render = (variables: Record<string, unknown>) => string;

/**
 * Models are trained on what Python's Jinja writes: `True`, `None` and `{'a': 1}`, where the library would write
 * JSON. So each `{{ value }}` and `value | string` is routed through a function that spells values as Python does.
 */
export function compileTemplate(source: string): Render {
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
