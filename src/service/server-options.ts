// From the options of `densys/server` to settings. The environment is not read, so that a test
// cannot stray into the DATABASE_URL of the application that it tests.

import { messageOf } from "../protocol/base/errors.js";
import { quote } from "../protocol/base/text.js";
import { SettingError } from "./setting-values.js";
import { SETTING_RULES, type Settings } from "./settings.js";

const TEST_DEFAULTS: Settings = {
  port: 0,
  dnsPort: 0,
  dataDir: "",
  rateLimit: "off",
  captcha: "altcha",
  captchaCost: 1,
  logLevel: "silent",
};

export function settingsFrom(options: unknown): Settings {
  if (typeof options !== "object" || options === null || Array.isArray(options))
    throw new SettingError("startServer takes an object of options, such as { port: 8080 }");
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  return {
    ...TEST_DEFAULTS,
    ...Object.fromEntries(given.map(([name, value]) => [name, read(name, value)])),
  };
}

function read(name: string, value: unknown): unknown {
  if (!isSetting(name)) {
    const known = Object.keys(SETTING_RULES).join(", ");
    throw new SettingError(`there is no option ${quote(name)}; the options are ${known}`);
  }
  try {
    const parsed = SETTING_RULES[name](String(value));
    const isText = typeof parsed === "string";
    if (isText ? typeof value === "string" : value !== null) return parsed;
    throw new SettingError("Give a string, or leave it out.");
  } catch (error) {
    throw new SettingError(`the option ${name} is invalid. ${messageOf(error)}`);
  }
}

/** The server's advice names variables, which a caller of `startServer` knows as options. */
export function inOptionTerms(error: unknown): unknown {
  if (!(error instanceof Error)) return error;
  error.message = error.message.replace(/\b(?:DENSYS_\w+|DATABASE_URL)\b/g, (variable) => {
    const words = variable.replace("DENSYS_", "").toLowerCase();
    const name = words.replace(/_(.)/g, (_match, letter: string) => letter.toUpperCase());
    return isSetting(name) ? name : variable;
  });
  return error;
}

function isSetting(name: string): name is keyof Settings {
  return Object.hasOwn(SETTING_RULES, name);
}
