// service/ assembles a running server from its settings: database, phonebook and listeners. `densys
// serve` and `densys/server` (index.ts) both start it here, so they read and check settings alike.
// A server is either wholly started or wholly stopped.

import { readFile } from "node:fs/promises";
import type { Logger } from "pino";
import proxyAddr from "proxy-addr";
import { altchaCaptcha } from "../phonebook/captcha/altcha.js";
import type { Captcha } from "../phonebook/captcha/captcha.js";
import { hostedCaptcha } from "../phonebook/captcha/hosted.js";
import { RELAY_DEFAULTS, STORAGE_DEFAULTS } from "../phonebook/limits/capacity.js";
import type { StorageLimits } from "../phonebook/limits/storage.js";
import { Phonebook } from "../phonebook/phonebook.js";
import { RelayAllowance } from "../phonebook/relay/allowance.js";
import { Registrations } from "../phonebook/relay/registrations.js";
import { ZoneKeys } from "../phonebook/zone-keys.js";
import { isIpv6 } from "../protocol/base/address.js";
import { messageOf } from "../protocol/base/errors.js";
import { decodeText, quote } from "../protocol/base/text.js";
import { isKnownType } from "../protocol/log/note.js";
import {
  hasQuorum,
  NO_WITNESSES,
  type Policy,
  parsePolicy,
  preparePolicy,
} from "../protocol/log/policy.js";
import { LOOPBACK } from "../server/base/bind.js";
import type { Services } from "../server/base/services.js";
import { Sources } from "../server/base/source-address.js";
import { Telemetry } from "../server/base/telemetry.js";
import { DnsListener } from "../server/dns/listener.js";
import { SignedZone } from "../server/dns/zone/signed-zone.js";
import { Zone } from "../server/dns/zone/zone.js";
import { HttpListener } from "../server/http/listener.js";
import { TlsTerminator } from "../server/http/tls.js";
import { addGauges, listenForMetrics } from "../server/metrics.js";
import { Relay } from "../server/relay/relay.js";
import { createRouter } from "../server/router.js";
import { loadPages } from "../server/routes/pages.js";
import { Store } from "../store/store.js";
import { startDatabase } from "./database.js";
import { publicUrl, SettingError } from "./setting-values.js";
import { checkSettings, nameServersOf, type Settings } from "./settings.js";

export interface RunningServer {
  url: string;
  port: number;
  dnsPort: number | undefined;
  metricsPort: number | undefined;
  phonebook: Phonebook;
  reloadTls(): void;
  stop(): Promise<void>;
}

type OnStop = (step: () => unknown) => void;

/** Wires the server together. If a part fails to start, those before it are stopped again. */
export async function startServer(
  settings: Settings,
  log: Logger,
  now: () => Date = () => new Date(),
): Promise<RunningServer> {
  checkSettings(settings);
  const steps: (() => unknown)[] = [];
  const onStop: OnStop = (step) => void steps.unshift(step);
  const stop = async (): Promise<void> => {
    for (const step of steps.splice(0)) await step();
  };
  try {
    const { tlsCert: cert, tlsKey: key } = settings;
    const tls = cert && key ? new TlsTerminator({ cert, key }, log) : undefined;
    onStop(() => tls?.close());
    const { phonebook, store } = await openPhonebook(settings, log, now, onStop);
    const zone = await openZone(settings, phonebook, store);
    const ports = await listen(settings, { phonebook, store }, zone, tls, log, onStop);
    onStop(() => phonebook.beginStopping());
    const url = `${tls ? "https" : "http"}://${reachableHost(settings.host)}:${ports.port}`;
    return { url, ...ports, phonebook, reloadTls: () => tls?.reload(), stop };
  } catch (error) {
    await stop();
    throw error;
  }
}

async function openPhonebook(
  settings: Settings,
  log: Logger,
  now: () => Date,
  onStop: OnStop,
): Promise<{ phonebook: Phonebook; store: Store }> {
  const policy = await readWitnessPolicy(settings.witnessPolicy);
  const database = await startDatabase(settings, (message) => log.warn(message));
  onStop(() => database.stop());
  const store = await Store.open(database.url);
  onStop(() => store.close());
  const phonebook = new Phonebook({
    store,
    captcha: await createCaptcha(settings, store),
    inviteToken: settings.inviteToken,
    onlyByInvitation: settings.inviteOnly === "on",
    rateLimit: settings.rateLimit === "on",
    storageLimits: storageLimitsOf(settings),
    log: { policy, publicUrl: settings.publicUrl, warn: (message) => log.warn(message) },
    now,
  });
  onStop(() => phonebook.close());
  phonebook.startSweeper((outcome) =>
    "swept" in outcome
      ? log.info(outcome, "swept expired names")
      : log.warn(`cannot sweep expired names: ${messageOf(outcome.error)}`),
  );
  phonebook.startIndexer((error) => log.warn(`cannot index OpenPGP keys: ${messageOf(error)}`));
  await phonebook.log.start();
  return { phonebook, store };
}

async function openZone(
  settings: Settings,
  phonebook: Phonebook,
  store: Store,
): Promise<Zone | SignedZone | undefined> {
  const { dnsZone: apex } = settings;
  if (!apex) return undefined;
  const isSigned = settings.dnssec === "on";
  const nameServers = nameServersOf(settings);
  const zone = new Zone(phonebook, { apex, nameServers, hasSshfp: isSigned });
  if (!isSigned) return zone;
  const { now } = phonebook;
  return new SignedZone(zone, await ZoneKeys.open(store.zoneKeys, apex, now), now);
}

async function createCaptcha(settings: Settings, store: Store): Promise<Captcha> {
  const { captcha: provider, captchaSiteKey: siteKey = "", captchaSecret: secret = "" } = settings;
  if (provider === "altcha")
    return altchaCaptcha(await store.registry.secret(provider), settings.captchaCost);
  const { captchaVerifyUrl: verifyUrl, captchaHostnames: hostnames } = settings;
  return hostedCaptcha({ provider, siteKey, secret, verifyUrl, hostnames });
}

async function listen(
  settings: Settings,
  { phonebook, store }: { phonebook: Phonebook; store: Store },
  zone: Zone | SignedZone | undefined,
  tls: TlsTerminator | undefined,
  log: Logger,
  onStop: OnStop,
): Promise<Pick<RunningServer, "port" | "dnsPort" | "metricsPort">> {
  const { dnsZone, metricsPort } = settings;
  const rateLimit = settings.rateLimit === "on";
  const telemetry = new Telemetry(log);
  const sources = new Sources(settings.trustedProxies ?? []);
  const services = { phonebook, sources, telemetry, dnsZone };
  const pages = loadPages(settings.captcha, settings.inviteOnly === "on");
  const { handler, shortcut } = createRouter(services, pages);
  const relay = settings.relay === "off" ? undefined : await startRelay(settings, services, store);
  onStop(() => relay?.close());
  const http = new HttpListener(
    handler,
    tls,
    (address) => rateLimit && !sources.isProxy(address),
    shortcut,
    relay,
  );
  telemetry.gauge(
    "densys_connections",
    "Open HTTP connections.",
    () => http.connections.sockets.size,
  );
  addGauges(telemetry, phonebook);

  const metrics =
    metricsPort === undefined
      ? undefined
      : await listenForMetrics(telemetry, hostsOf(settings.metricsHost), metricsPort);
  onStop(() => metrics?.close());
  const dnsHosts = hostsOf(settings.dnsHost ?? settings.host);
  const dns = zone
    ? await new DnsListener(zone, telemetry, rateLimit).listen(dnsHosts, settings.dnsPort)
    : undefined;
  onStop(() => dns?.close());
  const port = await http.listen(hostsOf(settings.host), settings.port);
  // Draining would wait for the relay's connections, which never end by themselves.
  onStop(() => Promise.all([relay?.close(), http.drain()]));
  return { port, dnsPort: dns?.port, metricsPort: metrics?.port };
}

function limitOf(given: number | "off" | undefined, usual: number | false): number {
  return Number(given ?? usual) || Number.POSITIVE_INFINITY;
}

function storageLimitsOf(settings: Settings): StorageLimits {
  const rateLimit = settings.rateLimit === "on";
  const isExempt = proxyAddr.compile(settings.storageExempt ?? []);
  return {
    perAddress: limitOf(settings.storagePerAddress, rateLimit && STORAGE_DEFAULTS.perAddress),
    perName: limitOf(settings.storagePerName, rateLimit && STORAGE_DEFAULTS.perName),
    isExempt: (source) => isExempt(source, 0),
  };
}

async function startRelay(settings: Settings, services: Services, store: Store): Promise<Relay> {
  const { publicUrl: url, relayOrigins = [], relayInnerHost, relayInnerPort = 0 } = settings;
  const rateLimit = settings.rateLimit === "on";
  const usual = RELAY_DEFAULTS;
  const allowance = new RelayAllowance(rateLimit, {
    streams: limitOf(settings.relayStreams, usual.streams),
    bytesPerSecond: limitOf(settings.relayBytesPerSecond, usual.bytesPerSecond),
    streamsPerName: limitOf(settings.relayStreamsPerName, rateLimit && usual.streamsPerName),
    bytesPerSecondPerName: limitOf(
      settings.relayBytesPerSecondPerName,
      rateLimit && usual.bytesPerSecondPerName,
    ),
  });
  const origins = url ? [new URL(url).origin, ...relayOrigins] : relayOrigins;
  const relay = new Relay(services, new Registrations(store.relay), allowance, origins);
  await relay.start(relayInnerHost, relayInnerPort);
  return relay;
}

function hostsOf(setting: string[] | undefined): string[] {
  return !setting || String(setting) === "localhost" ? LOOPBACK : setting;
}

function reachableHost([host = "localhost"]: string[] = []): string {
  if (host === "::" || host === "0.0.0.0") return "localhost";
  return isIpv6(host) ? `[${host}]` : host;
}

/** Reads the policy file, and refuses one under which no epoch could ever be published. */
async function readWitnessPolicy(path: string | undefined): Promise<Policy> {
  if (!path) return NO_WITNESSES;
  try {
    const policy = parsePolicy(decodeText(await readFile(path)).replace(/\r\n?/g, "\n"));
    await preparePolicy(policy);
    const asked = policy.witnesses.filter(({ url, key }) => url && isKnownType(key));
    for (const { name, url = "" } of asked) checkUrl(name, url);
    if (hasQuorum(policy, asked)) return policy;
    throw new Error("its quorum needs a witness that has no URL; add the URL to that line");
  } catch (error) {
    throw new SettingError(`cannot use DENSYS_WITNESS_POLICY ${quote(path)}: ${messageOf(error)}`);
  }
}

function checkUrl(name: string, url: string): void {
  try {
    publicUrl(url);
  } catch (error) {
    throw new Error(`the witness ${quote(name)} has an unusable URL. ${messageOf(error)}`);
  }
}
