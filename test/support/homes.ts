import { tempFile } from "./files.js";
import { useHosts, withFileAt } from "./network.js";
import { succeed } from "./processes.js";

// An internet in network namespaces: one host, which has the phonebook and joins homes, each of
// which is a device behind a router.

export const PHONEBOOK = "densys.test";
const PHONEBOOK_ADDRESSES = ["2001:db8:ffff::1", "192.0.2.1"];

/** The IP versions that a router gives, and what it does with a connection from outside. */
export const ROUTERS = {
  open: { versions: [4, 6], inbound: "accept" },
  dropping: { versions: [4, 6], inbound: "drop" },
  resetting: { versions: [6], inbound: "meta l4proto tcp reject with tcp reset" },
  masquerading: { versions: [4], inbound: "drop", nat: "masquerade" },
  randomising: { versions: [4], inbound: "drop", nat: "masquerade fully-random" },
};

const rulesOf = ({ inbound, nat }) => {
  const filter = (hook) => `chain ${hook} {
    type filter hook ${hook} priority 0
    ct state established,related accept
    meta l4proto ipv6-icmp accept
    iifname wan ${inbound}
  }`;
  const translate = `chain out {\n type nat hook postrouting priority 100\n oifname wan ${nat}\n }`;
  return `table inet home {\n${filter("input")}\n${filter("forward")}\n${nat ? translate : ""}\n}\n`;
};

const shell = ({ inside }, script) => succeed([...inside, "sh", "-ec", script]);
/** Without duplicate address detection, a link works at once. */
const NO_DAD = "echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad";
const FORWARD = `${NO_DAD}
  echo 1 > /proc/sys/net/ipv4/ip_forward
  echo 1 > /proc/sys/net/ipv6/conf/all/forwarding`;

/** Gives a function that makes an internet. Each `inside` goes before a command to run it there. */
export function useInternet() {
  const host = useHosts();
  return async () => {
    const core = await host();
    const own = PHONEBOOK_ADDRESSES.map((address) => `ip address add ${address} dev lo`);
    await shell(core, [FORWARD, ...own].join("\n"));
    const names = tempFile(
      ["127.0.0.1 localhost", ...PHONEBOOK_ADDRESSES.map((at) => `${at} ${PHONEBOOK}`), ""].join(
        "\n",
      ),
    );
    let count = 0;

    async function home(kind) {
      const [n, { versions, nat }] = [++count, ROUTERS[kind]];
      const [router, device] = [await host(), await host()];
      // Each network's gateway ends in 1, and its other end in 2.
      const families = versions.map((version) =>
        version === 4
          ? { wan: `198.18.${n}.`, lan: nat ? `192.168.${n}.` : `198.19.${n}.`, bits: 24 }
          : { wan: `2001:db8:${n}::`, lan: `2001:db8:${n}:1::`, bits: 64 },
      );
      const each = (lines) => families.map(lines).join("\n");
      await Promise.all([shell(router, FORWARD), shell(device, NO_DAD)]);
      await shell(
        core,
        `ip link add home${n} up type veth peer name wan netns ${router.name}
        ${each(({ wan, bits }) => `ip address add ${wan}1/${bits} dev home${n}`)}`,
      );
      await shell(
        router,
        `ip link set wan up
        ip link add lan up type veth peer name cable netns ${device.name}
        ${each(
          ({ wan, lan, bits }) => `ip address add ${wan}2/${bits} dev wan
          ip address add ${lan}1/${bits} dev lan
          ip route add default via ${wan}1`,
        )}
        nft -f ${tempFile(rulesOf(ROUTERS[kind]))}`,
      );
      await shell(
        device,
        `ip link set cable up
        ${each(
          ({ lan, bits }) => `ip address add ${lan}2/${bits} dev cable
          ip route add default via ${lan}1`,
        )}`,
      );
      if (!nat)
        await shell(
          core,
          each(({ wan, lan, bits }) => `ip route add ${lan}0/${bits} via ${wan}2`),
        );
      return {
        inside: [...device.inside, ...withFileAt("/etc/hosts", names)],
      };
    }

    return { inside: core.inside, home };
  };
}
