/** Names each skipped test. In CI, a skip fails the run. */
export default class SkipReporter {
  onTestRunEnd(modules) {
    const skipped = modules.flatMap((module) => [...module.children.allTests("skipped")]);
    const missingTools = skipped.filter(({ fullName }) => fullName.includes("[needs "));
    for (const { fullName } of missingTools) console.log(`skipped: ${fullName}`);
    if (process.env.CI && skipped.length > 0) {
      console.error(`${skipped.length} tests were skipped, and CI must run them all`);
      process.exitCode = 1;
    }
  }
}
