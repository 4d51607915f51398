CREATE TYPE "key_change_kind" AS ENUM('bound', 'bare', 'undo');--> statement-breakpoint
CREATE TYPE "scheme" AS ENUM('ed25519', 'eddsa-blake2b');--> statement-breakpoint
CREATE TABLE "blocked_names" (
	"name" text collate "C" PRIMARY KEY NOT NULL,
	"blocked_at" timestamp with time zone NOT NULL
);
--> statement-breakpoint
CREATE TABLE "key_changes" (
	"name" text collate "C" NOT NULL,
	"revision" bigint NOT NULL,
	"time" timestamp with time zone NOT NULL,
	"kind" "key_change_kind" NOT NULL,
	"previous_scheme" "scheme" NOT NULL,
	"scheme" "scheme" NOT NULL,
	"previous_key" "bytea" NOT NULL,
	"key" "bytea" NOT NULL,
	"previous_key_signature" "bytea",
	"key_signature" "bytea",
	CONSTRAINT "key_changes_name_revision_pk" PRIMARY KEY("name","revision")
);
--> statement-breakpoint
CREATE TABLE "names" (
	"revision" bigint NOT NULL,
	"created_at" timestamp with time zone NOT NULL,
	"expires_at" timestamp with time zone NOT NULL,
	"folded_skeleton" bigint NOT NULL,
	"spelled_skeleton" bigint,
	"scheme" "scheme" NOT NULL,
	"locked" boolean DEFAULT false NOT NULL,
	"refuses_bare_rotation" boolean DEFAULT false NOT NULL,
	"name" text collate "C" PRIMARY KEY NOT NULL,
	"display_name" text NOT NULL,
	"registration_id" "bytea" NOT NULL,
	"dns_key" text collate "C",
	"key" "bytea" NOT NULL,
	"key_proof" "bytea",
	"gua" "bytea",
	"gua_proof" "bytea",
	"pki" "bytea",
	"pki_proof" "bytea",
	"pki_fingerprint" text collate "C",
	"pki_key_id" text collate "C",
	"pki_rank" bigint,
	"pki_signed_at" timestamp with time zone,
	"undo_key" "bytea",
	"undo_deadline" timestamp with time zone,
	"last_request" "bytea",
	CONSTRAINT "names_has_owner_key" CHECK (length(key) >= 32)
);
--> statement-breakpoint
CREATE TABLE "secrets" (
	"purpose" text collate "C" PRIMARY KEY NOT NULL,
	"value" text NOT NULL
);
--> statement-breakpoint
CREATE TABLE "spent_challenges" (
	"id" text collate "C" PRIMARY KEY NOT NULL,
	"expires_at" timestamp with time zone NOT NULL
);
--> statement-breakpoint
ALTER TABLE "key_changes" ADD CONSTRAINT "key_changes_name_names_name_fk" FOREIGN KEY ("name") REFERENCES "names"("name") ON DELETE cascade ON UPDATE no action;--> statement-breakpoint
CREATE INDEX "names_folded_skeleton" ON "names" USING btree ("folded_skeleton");--> statement-breakpoint
CREATE INDEX "names_spelled_skeleton" ON "names" USING btree ("spelled_skeleton") WHERE spelled_skeleton is not null;--> statement-breakpoint
CREATE INDEX "names_dns_key" ON "names" USING btree ("dns_key") WHERE dns_key is not null;--> statement-breakpoint
CREATE INDEX "names_pki_key_id" ON "names" USING btree ("pki_key_id") WHERE pki_key_id is not null;--> statement-breakpoint
-- Drizzle's schema cannot say this. Room in each page lets an update leave the indexes alone.
ALTER TABLE "names" SET (fillfactor = 90);
