import sodium from "sodium-native";

// What the search puts in place of the clock, the network and the disk, so that a sequence is the
// same each time and takes milliseconds. `build.ts` links it into the source under test.

const START = Date.UTC(2030, 0, 1);
let now = START;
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

const secretOf = remembering((seed) => {
  const [publicKey, secret] = [Buffer.alloc(32), Buffer.alloc(64)];
  sodium.crypto_sign_seed_keypair(publicKey, secret, seed);
  return secret;
});

const verify = ({ key }, message, signature) =>
  signature.length === 64 && sodium.crypto_sign_verify_detached(signature, message, key);

/** For each function: given the real one, a quicker one with the same results. */
globalThis.quicker = {
  sleep: () => async (ms) => world.pass(Math.ceil(ms)),
  createSignature: () => (_scheme, seed, message) => {
    const signature = new Uint8Array(64);
    sodium.crypto_sign_detached(signature, message, secretOf(seed));
    return signature;
  },
  verifySignature: () => verify,
  verifyQuickly: () => async (...args) => verify(...args),
  publicKeyOf: remembering,
  isOwnerKey: remembering,
  verifyVrf: remembering,
};

