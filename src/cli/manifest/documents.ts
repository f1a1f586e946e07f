import { type Document, isMap, isNode, isScalar, isSeq, Lexer, LineCounter, Parser, parseAllDocuments } from "yaml";
import { describeFieldError, type FieldError } from "../../api/validation.js";
import { isDeeperThan, isRecord } from "../../support/collections.js";
import { InputError, messageOf } from "../../support/errors.js";
import { readText } from "../../support/text.js";

const maxBytes = 2 ** 20;
const maxDepth = 64;

/** One object of a manifest, with a function that locates an error in it. */
export interface SourceObject {
  file: string;
  value: unknown;
  /** Names the file, the line and the field. */
  error(problem: FieldError): InputError;
}

/** The objects of a YAML or JSON file. Empty documents are skipped, and a `List` is opened. */
export async function readObjects(file: string): Promise<SourceObject[]> {
  const text = await readText(file, { maxBytes });
  const lineCounter = new LineCounter();
  const errorAt = (offset: number, message: string): InputError =>
    new InputError(`${file} line ${lineCounter.linePos(offset).line}: ${message}`);
  if (isNestedTooDeep(text)) throw new InputError(`${file} is nested more than ${maxDepth} levels deep`);

  return parseAllDocuments(text, { lineCounter, merge: true, prettyErrors: false, logLevel: "error" }).flatMap(
    (document) => {
      const [fault] = [...document.errors, ...document.warnings.filter(({ code }) => code === "TAG_RESOLVE_FAILED")];
      if (fault) throw errorAt(fault.pos[0], `not valid YAML: ${pasteFault(text, fault.pos[0]) ?? fault.message}`);
      const located = (value: unknown, prefix: PropertyKey[]): SourceObject => ({
        file,
        value,
        error: (problem) => errorAt(offsetOf(document, [...prefix, ...problem.path]), describeFieldError(problem)),
      });
      const value = plainValue(document, (message) => errorAt(offsetOf(document, []), message));
      if (isRecord(value) && value.kind === "List" && Array.isArray(value.items)) {
        return value.items.map((item, index) => located(item, ["items", index]));
      }
      return value === null ? [] : [located(value, [])];
    },
  );
}

/** Explains a syntax error that comes from pasting a web page, which the parser's own message would not. */
function pasteFault(text: string, offset: number): string | undefined {
  const [line = ""] = text.slice(text.lastIndexOf("\n", offset) + 1).split("\n", 1);
  if (line.startsWith("```")) return "remove the Markdown fence";
  return line.includes("\u00a0") ? "the line has a no-break space; type a plain one" : undefined;
}

/** Checked first, since building a document recurses. */
function isNestedTooDeep(text: string): boolean {
  const parser = new Parser();
  for (const lexeme of new Lexer().lex(text)) {
    Array.from(parser.next(lexeme));
    if (parser.stack.length > maxDepth) return true;
  }
  return false;
}

function plainValue(document: Document, error: (message: string) => InputError): unknown {
  let value: unknown;
  try {
    value = document.toJS();
  } catch (cause) {
    throw error(`not valid YAML: ${messageOf(cause)}`);
  }
  // An alias inside its own anchor makes a value that is endlessly deep.
  if (isDeeperThan(maxDepth, value)) throw error(`nested more than ${maxDepth} levels deep`);
  return value;
}

/** Where the field is written or, if it is missing, its nearest parent. */
function offsetOf(document: Document, path: PropertyKey[]): number {
  let node: unknown = document.contents;
  let offset = document.contents?.range?.[0] ?? 0;
  for (const part of path) {
    const pair = isMap(node) ? node.items.find(({ key }) => isScalar(key) && String(key.value) === part) : undefined;
    node = isSeq(node) ? node.items[Number(part)] : pair?.value;
    const mark = pair?.key ?? node;
    if (isNode(mark)) offset = mark.range?.[0] ?? offset;
  }
  return offset;
}
