import { afterAll, beforeAll, expect, it } from "vitest";
import { CachedClient } from "../../src/kube/cached-client.js";
import { ConflictError, RejectedError } from "../../src/kube/client.js";
import { managedBy } from "../../src/kube/objects.js";
import { systemClock } from "../../src/support/clock.js";
import { silentLogger } from "../../src/support/log.js";
import { cluster } from "./support/cluster.js";
import { ensureInstalled } from "./support/release.js";
import { Team } from "./support/team.js";

const team = new Team("port");
const namespace = team.name;
const client = new CachedClient(cluster.api, { namespace, clock: systemClock, log: silentLogger });
const watching = new AbortController();
const secret = (name: string, more = {}) => ({
  apiVersion: "v1",
  kind: "Secret",
  metadata: { name, namespace, labels: managedBy },
  ...more,
});

beforeAll(async () => {
  await ensureInstalled();
  await team.setUp(0);
  await client.start(watching.signal);
});
afterAll(async () => {
  watching.abort();
  await team.tearDown();
});

it("shows each write in the cache as soon as it resolves", async () => {
  const key = { name: "mine", namespace };
  const heard = [];
  client.watch("Secret", (current) => heard.push(current?.data ?? "gone"));
  await client.create(secret("mine", { data: { a: "YQ==" } }));
  await client.apply(secret("mine", { data: { a: "Yg==" } }));
  await client.delete(client.get("Secret", key));
  expect(client.get("Secret", key)).toBeUndefined();
  expect(heard).toEqual([{ a: "YQ==" }, { a: "Yg==" }, "gone"]);
});

it("keeps an object until its finalizers have gone", async () => {
  const { metadata } = await client.create(secret("held"));
  const current = () => client.get("Secret", metadata);
  await client.setFinalizers(current(), ["moeshift.dev/test"]);
  await client.delete(current());
  expect(current().metadata.deletionTimestamp).toBeDefined();
  await client.setFinalizers(current(), []);
  expect(current()).toBeUndefined();
});

it("spares a newer object of the same name, and refuses a stale write", async () => {
  const old = await client.create(secret("reborn"));
  await client.delete(old);
  const reborn = await client.create(secret("reborn"));
  await client.delete(old);
  expect(client.get("Secret", old.metadata).metadata.uid).toBe(reborn.metadata.uid);
  await expect(client.setFinalizers(old, ["moeshift.dev/test"])).rejects.toThrow(ConflictError);
  await expect(client.create(secret("reborn"))).rejects.toThrow(ConflictError);
});

it("never takes over a user's object", async () => {
  await team.kubectl("create secret generic theirs");
  await expect(client.apply(secret("theirs"))).rejects.toThrow("already exists and is not moeshift's");
});

it("refuses a field that the server does not know, and does not drop it", async () => {
  await expect(client.create(secret("typo", { dta: {} }))).rejects.toThrow(RejectedError);
  await expect(client.apply(secret("typo", { dta: {} }))).rejects.toThrow(RejectedError);
});
