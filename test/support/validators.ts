import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { tempDir } from "./files.js";
import { eventually, freePort, run, start } from "./processes.js";

// Validating resolvers that know one server and one DS record, and never ask anyone else.

function configFile(text) {
  const path = join(tempDir(), "config");
  writeFileSync(path, text);
  return path;
}

/** Gives a function that asks `delv`, and returns all that it says. */
export function delv({ dnsPort }, { zone, keyTag, digest }) {
  const anchor = configFile(`trust-anchors { ${zone}. static-ds ${keyTag} 13 2 "${digest}"; };`);
  const command = ["delv", "@127.0.0.1", "-p", `${dnsPort}`, "-a", anchor, `+root=${zone}`];
  return async (name, type) => {
    const { stdout, stderr } = await run([...command, "-q", name, "-t", type]);
    return stdout + stderr;
  };
}

/** Runs Unbound until the test ends. It minimises its questions and mixes their letter case. */
export async function startUnbound({ dnsPort }, { zone, record }) {
  const port = await freePort();
  const config = configFile(`server:
      interface: ::1@${port}
      outgoing-interface: 127.0.0.1
      username: ""
      chroot: ""
      pidfile: ""
      use-syslog: no
      verbosity: 1
      module-config: "validator iterator"
      trust-anchor: "${record}"
      trust-anchor-signaling: no
      do-not-query-localhost: no
      qname-minimisation-strict: yes
      use-caps-for-id: yes
      aggressive-nsec: yes
      local-zone: "." refuse
      local-zone: "test." nodefault
      local-zone: "${zone}." transparent
    stub-zone:
      name: "${zone}"
      stub-addr: 127.0.0.1@${dnsPort}
    forward-zone:
      name: "."
      forward-addr: 127.0.0.1@${dnsPort}
`);
  const unbound = start(["unbound", "-d", "-c", config]);
  onTestFinished(() => unbound.stop());
  await eventually(() => expect(unbound.stderr).toContain("start of service"));
  return { dnsPort: port };
}
