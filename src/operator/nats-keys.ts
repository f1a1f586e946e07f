import { createPrivateKey, createPublicKey, type KeyObject, sign } from "node:crypto";
import { Prefix } from "nkeys.js";
import { Codec } from "nkeys.js/lib/codec.js";

/** What comes before a raw Ed25519 seed in PKCS #8 (RFC 8410). */
const pkcs8Header = Buffer.from("302e020100300506032b657004220420", "hex");
const roles = { operator: Prefix.Operator, account: Prefix.Account, user: Prefix.User };

const base64url = (value: object): string => Buffer.from(JSON.stringify(value)).toString("base64url");

/** A NATS identity. Node does the Ed25519, which is far quicker than the plain JavaScript of nkeys.js. */
export class NatsKey {
  readonly id: string;
  readonly seed: string;
  private readonly key: KeyObject;

  constructor(role: keyof typeof roles, secret: Uint8Array) {
    this.key = createPrivateKey({ key: Buffer.concat([pkcs8Header, secret]), format: "der", type: "pkcs8" });
    const publicKey = createPublicKey(this.key).export({ format: "der", type: "spki" }).subarray(-32);
    this.id = Buffer.from(Codec.encode(roles[role], publicKey)).toString();
    this.seed = Buffer.from(Codec.encodeSeed(roles[role], secret)).toString();
  }

  /** Throws unless `seed` is an account's. */
  static account(seed: string): NatsKey {
    const { prefix, buf } = Codec.decodeSeed(Buffer.from(seed.trim()));
    if (prefix !== Prefix.Account) throw new Error("not the seed of an account");
    return new NatsKey("account", buf);
  }

  /** A JWT about `subject`. It holds no time, so the same claims always give the same text. */
  issue(subject: NatsKey, name: string, claims: object): string {
    const header = base64url({ typ: "JWT", alg: "ed25519-nkey" });
    const payload = base64url({ iss: this.id, sub: subject.id, name, nats: { ...claims, version: 2 } });
    const signature = sign(null, Buffer.from(`${header}.${payload}`), this.key);
    return `${header}.${payload}.${signature.toString("base64url")}`;
  }
}
