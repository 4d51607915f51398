/** Names each test that lacks a tool. In CI, a skip fails the run. */
export default class SkipReporter {
  constructor({ full }) {
    this.full = full;
  }

  onTestRunEnd(modules) {
    const all = modules.flatMap((module) => [...module.children.allTests("skipped")]);
    const skipped = all.filter(({ tags }) => this.full || !tags.includes("slow"));
    const slow = all.length - skipped.length;
    if (slow > 0) console.log(`${slow} slow tests are left to npm run test:full`);
    const missingTools = skipped.filter(({ fullName }) => fullName.includes("[needs "));
    for (const { fullName } of missingTools) console.log(`skipped: ${fullName}`);
    if (process.env.CI && skipped.length > 0) {
      console.error(`${skipped.length} tests were skipped, and CI must run them all`);
      process.exitCode = 1;
    }
  }
}
