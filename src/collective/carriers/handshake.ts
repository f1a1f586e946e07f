import { createHmac, randomBytes, timingSafeEqual } from "node:crypto";
import type { Lane } from "../frame.js";

// The sender's challenge is the ticket in its invitation, good for one stream. The receiver dials, and greets
// with the ticket, a challenge of its own and its proof. The sender's proof then leads the stream.
const nonceBytes = 16;
export const proofBytes = 32;
export const greetingBytes = 2 * nonceBytes + proofBytes;

/** What a proof is bound to, so that it is of no use on any other stream. */
export interface Terms {
  secret: string;
  sender: string;
  receiver: string;
  lane: Lane;
}

export function newTicket(): string {
  return randomBytes(nonceBytes).toString("hex");
}

export function ticketOf(greeting: Buffer): string {
  return greeting.toString("hex", 0, nonceBytes);
}

export function greet(terms: Terms, ticket: string): Buffer {
  const challenges = Buffer.concat([Buffer.from(ticket, "hex"), randomBytes(nonceBytes)]);
  return Buffer.concat([challenges, prove("receiver", terms, challenges)]);
}

/** The sender's proof, if the greeting's own is right. */
export function answerGreeting(terms: Terms, greeting: Buffer): Buffer | undefined {
  const genuine = timingSafeEqual(greeting.subarray(2 * nonceBytes), prove("receiver", terms, greeting));
  return genuine ? prove("sender", terms, greeting) : undefined;
}

export function isAnswer(terms: Terms, greeting: Buffer, answer: Buffer): boolean {
  return timingSafeEqual(answer, prove("sender", terms, greeting));
}

function prove(role: "sender" | "receiver", { secret, sender, receiver, lane }: Terms, greeting: Buffer): Buffer {
  return createHmac("sha256", secret)
    .update(JSON.stringify(["moeshift stream 1", role, sender, receiver, lane]))
    .update(greeting.subarray(0, 2 * nonceBytes))
    .digest();
}
