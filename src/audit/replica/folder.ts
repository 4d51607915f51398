/** Where an audit or a witness keeps its files. One process uses it at a time. */
export interface Folder {
  pathOf(name: string): string;
  within(name: string): Folder;
  has(name: string): Promise<boolean>;
  text(name: string): Promise<string | undefined>;
  /** A missing file has no bytes. */
  stream(name: string): AsyncIterable<Uint8Array>;
  /** Whole or not at all, and durable before it returns. */
  replace(name: string, content: string | AsyncIterable<string>): Promise<void>;
  /** Cuts the file off at `offset` and writes there. A crash may lose any of it. */
  writeAt(name: string, offset: number, bytes: Uint8Array): Promise<void>;
}
