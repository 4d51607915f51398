import { leafHash, nodeHash, rootOfEdge, type TreeHead } from "./tree.js";

/** The right edge of a tree, which is all that it takes to go on appending. */
export class TreeEdge {
  /** Of the nodes in `edgeOf(size)`. */
  readonly hashes: Uint8Array[];
  #size: number;

  constructor(size = 0, hashes: Uint8Array[] = []) {
    this.#size = size;
    this.hashes = [...hashes];
  }

  get size(): number {
    return this.#size;
  }

  head(): TreeHead {
    return { size: this.#size, root: rootOfEdge(this.hashes) };
  }

  /** Returns the hashes of the nodes that the entry completes, by level. The first is its leaf. */
  append(entry: Uint8Array): Uint8Array[] {
    let hash = leafHash(entry);
    const completed = [hash];
    for (let index = this.#size++; index % 2 === 1; index = (index - 1) / 2) {
      hash = nodeHash(this.hashes.pop() as Uint8Array, hash);
      completed.push(hash);
    }
    this.hashes.push(hash);
    return completed;
  }
}
