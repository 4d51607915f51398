import { hash } from "node:crypto";

// What the search puts in place of the clock, the network and the disk, so that a sequence is the
// same each time and takes milliseconds. `build.ts` links it into the source under test.

const START = Date.UTC(2030, 0, 1);
let now = START;
Error.stackTraceLimit = 0;
Date.now = () => now;

export const world = {
  reset(random) {
    now = START;
    Math.random = () => random.below(1000) / 1000;
  },
  pass(ms) {
    now += ms;
  },
  serve(fileAt) {
    globalThis.fetch = async (url) => {
      const file = fileAt(new URL(url).pathname);
      return new Response(file, { status: file === undefined ? 404 : 200 });
    };
  },
  /** An audit's folder, for one audit. */
  folder() {
    const files = new Map();
    const folder = {
      pathOf: (name) => name,
      within: () => folder,
      has: async (name) => files.has(name),
      text: async (name) => files.get(name),
      async *stream() {},
      replace: async (name, content) => void files.set(name, content),
      writeAt: async () => {},
    };
    return folder;
  },
};

const keyOf = (args) =>
  args.map((one) => (typeof one === "string" ? one : Buffer.from(one).toString("latin1"))).join();

function remembering(compute) {
  const results = new Map();
  return (...args) => {
    const key = keyOf(args);
    if (!results.has(key)) results.set(key, compute(...args));
    return results.get(key);
  };
}

/** No sequence forges a signature, so a hash of the key and the message stands in for one. */
const signatureBy = (key, message) => hash("sha512", Buffer.concat([key, message]), "buffer");
const verify = ({ key }, message, signature) => signatureBy(key, message).equals(signature);
let publicKeyOf;

/** For each function: given the real one, a quicker one that serves the same end. */
globalThis.quicker = {
  sleep: () => async (ms) => world.pass(Math.ceil(ms)),
  createSignature: () => (scheme, seed, message) => signatureBy(publicKeyOf(scheme, seed), message),
  verifySignature: () => verify,
  verifyQuickly:
    () =>
    async (...args) =>
      verify(...args),
  publicKeyOf(real) {
    publicKeyOf = remembering(real);
    return publicKeyOf;
  },
  isOwnerKey: remembering,
  verifyVrf: remembering,
};
