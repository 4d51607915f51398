import { toHex } from "../bytes.js";
import { readCertificate, userIdsOf } from "./certificate.js";
import { type SelfSignature, selfSignaturesOf } from "./self-signatures.js";

/** What a key listing shows, from valid self-signatures alone. */
export interface PkiSummary {
  fingerprint: string;
  algorithm: number;
  createdAt: Date;
  /** The date of the newest self-signature. */
  updatedAt: Date;
  expiresAt: Date | null;
  revoked: boolean;
  userIds: { text: Uint8Array; createdAt: Date; revoked: boolean }[];
}

export async function summarizePki(file: Uint8Array): Promise<PkiSummary> {
  const certificate = readCertificate(file);
  const { fingerprint, createdAt, primary } = certificate;
  const newestFirst = (await selfSignaturesOf(certificate)).sort(
    (a, b) => b.createdAt.getTime() - a.createdAt.getTime(),
  );
  const lifetime = newestFirst.find(describesKey)?.keyLifetimeSeconds;
  return {
    fingerprint,
    algorithm: primary.body[5] ?? 0,
    createdAt,
    updatedAt: newestFirst[0]?.createdAt ?? createdAt,
    expiresAt: lifetime ? new Date(createdAt.getTime() + lifetime * 1000) : null,
    revoked: newestFirst.some(({ subject, isRevocation }) => subject === "key" && isRevocation),
    userIds: userIdsOf(certificate).flatMap(({ body }) => {
      const latest = newestFirst.find((s) => s.subject === "userId" && s.component === toHex(body));
      return latest
        ? { text: body, createdAt: latest.createdAt, revoked: latest.isRevocation }
        : [];
    }),
  };
}

function describesKey({ subject, isRevocation }: SelfSignature): boolean {
  return subject !== "subkey" && !isRevocation;
}
