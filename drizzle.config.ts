import { defineConfig } from "drizzle-kit";

export default defineConfig({
  dialect: "postgresql",
  schema: [
    "./src/store/tables/names.ts",
    "./src/store/tables/log.ts",
    "./src/store/tables/relay.ts",
    "./src/store/tables/moderation.ts",
  ],
  out: "./drizzle",
});
