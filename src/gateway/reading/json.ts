import { messageOf } from "../../support/errors.js";
import { ApiError } from "../api-error.js";

const maxDepth = 64;
/** Numbers do not count, since prompts are made of them. A long conversation with many tools has some tens of thousands. */
const maxValues = 2 ** 18;

const utf8 = new TextDecoder("utf-8", { fatal: true });

/** A request's body, within limits that keep what follows from recursing without end. */
export function parseJsonBody(bytes: Uint8Array | undefined): unknown {
  if (bytes === undefined) return undefined;
  let body: unknown;
  try {
    body = JSON.parse(utf8.decode(bytes));
  } catch (error) {
    throw unreadable(messageOf(error));
  }
  let values = 0;
  const visit = (value: unknown, depth: number): void => {
    if (typeof value === "number") return;
    if (++values > maxValues) throw unreadable(`it has more than ${maxValues} values besides numbers`);
    if (typeof value !== "object" || value === null) return;
    if (depth > maxDepth) throw unreadable(`it is nested more than ${maxDepth} levels deep`);
    for (const child of Array.isArray(value) ? value : Object.values(value)) visit(child, depth + 1);
  };
  visit(body, 1);
  return body;
}

function unreadable(cause: string): ApiError {
  return new ApiError(400, "invalid_request", `cannot read the request: ${cause}`);
}
