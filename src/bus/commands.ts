export type ClientCommand =
  | { verb: "CONNECT"; token: string }
  | { verb: "PING" | "PONG" }
  | { verb: "SUB"; subject: string; id: string }
  | { verb: "UNSUB"; id: string }
  | { verb: "PUB"; subject: string; payload: Buffer };

const maxLineBytes = 4096;

/** Reads what a NATS client says. Its errors are worded as nats-server's, since clients act on them. */
export class CommandReader {
  private held: Buffer[] = [];
  private heldBytes = 0;
  /** No command can be complete with fewer bytes than this. */
  private neededBytes = 0;

  constructor(private readonly maxPayload: number) {}

  *read(data: Buffer): Generator<ClientCommand> {
    this.held.push(data);
    this.heldBytes += data.length;
    if (this.heldBytes < this.neededBytes) return;
    let rest = this.held.length === 1 ? data : Buffer.concat(this.held);
    for (let next = this.parse(rest); next; next = this.parse(rest)) {
      rest = rest.subarray(next.bytes);
      yield next.command;
    }
    this.held = rest.length > 0 ? [rest] : [];
    this.heldBytes = rest.length;
  }

  private parse(data: Buffer): { command: ClientCommand; bytes: number } | undefined {
    this.neededBytes = 0;
    const lineEnd = data.indexOf("\r\n");
    if ((lineEnd < 0 ? data.length : lineEnd) > maxLineBytes) throw new Error("Maximum Control Line Exceeded");
    if (lineEnd < 0) return undefined;
    const line = data.toString("utf8", 0, lineEnd);
    const [, subject, size] = /^PUB (\S+) (\d+)$/.exec(line) ?? [];
    if (subject === undefined) return { command: parseLine(line), bytes: lineEnd + 2 };

    if (Number(size) > this.maxPayload) throw new Error("Maximum Payload Violation");
    const bytes = lineEnd + 2 + Number(size) + 2;
    this.neededBytes = bytes;
    if (data.length < bytes) return undefined;
    return { command: { verb: "PUB", subject, payload: data.subarray(lineEnd + 2, bytes - 2) }, bytes };
  }
}

function parseLine(line: string): ClientCommand {
  const [verb, first, second, third] = line.split(" ");
  if (verb === "PING" || verb === "PONG") return { verb };
  if (verb === "CONNECT") return { verb, token: /"auth_token":"(\w*)"/.exec(line)?.[1] ?? "" };
  if (verb === "SUB" && first && second && !third) return { verb, subject: first, id: second };
  if (verb === "UNSUB" && first && !second) return { verb, id: first };
  throw new Error("Unknown Protocol Operation");
}
