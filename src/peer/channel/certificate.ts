import { generateKeyPairSync, sign } from "node:crypto";

const [INTEGER, BITS, OID, TEXT, TIME, SEQUENCE, SET] = [2, 3, 6, 12, 23, 48, 49];

/** TLS wants a certificate. Nobody believes this one: the owner keys prove who is there. */
export function throwawayCertificate(): { key: string; cert: string } {
  const { publicKey, privateKey } = generateKeyPairSync("ed25519");
  const ed25519 = der(SEQUENCE, der(OID, Buffer.of(43, 101, 112)));
  const commonName = der(SEQUENCE, der(OID, Buffer.of(85, 4, 3)), der(TEXT, Buffer.from("peer")));
  const subject = der(SEQUENCE, der(SET, commonName));
  const times = ["700101000000Z", "491231235959Z"].map((time) => der(TIME, Buffer.from(time)));
  const body = der(
    SEQUENCE,
    der(INTEGER, Buffer.of(1)),
    ed25519,
    subject,
    der(SEQUENCE, ...times),
    subject,
    publicKey.export({ type: "spki", format: "der" }),
  );
  const whole = der(SEQUENCE, body, ed25519, der(BITS, Buffer.of(0), sign(null, body, privateKey)));
  const lines = whole.toString("base64").replace(/.{1,64}/g, "$&\n");
  return {
    key: privateKey.export({ type: "pkcs8", format: "pem" }).toString(),
    cert: `-----BEGIN CERTIFICATE-----\n${lines}-----END CERTIFICATE-----\n`,
  };
}

/** No part of the certificate is longer than 255 bytes. */
function der(tag: number, ...parts: Buffer[]): Buffer {
  const content = Buffer.concat(parts);
  const length = content.length < 128 ? [content.length] : [0x81, content.length];
  return Buffer.concat([Buffer.of(tag, ...length), content]);
}
