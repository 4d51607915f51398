CREATE TABLE "blocked_keys" (
	"blocked_at" timestamp with time zone NOT NULL,
	"fingerprint" text collate "C" PRIMARY KEY NOT NULL,
	"name" text collate "C"
);
--> statement-breakpoint
CREATE TABLE "invites" (
	"expires_at" timestamp with time zone NOT NULL,
	"uses" integer NOT NULL,
	"used" integer DEFAULT 0 NOT NULL,
	"label" text collate "C" PRIMARY KEY NOT NULL,
	"token_hash" "bytea" NOT NULL,
	CONSTRAINT "invites_token_hash_unique" UNIQUE("token_hash")
);
--> statement-breakpoint
CREATE TABLE "pgp_publishers" (
	"fingerprint" text collate "C" NOT NULL,
	"name_hash" "bytea" NOT NULL,
	CONSTRAINT "pgp_publishers_fingerprint_name_hash_pk" PRIMARY KEY("fingerprint","name_hash")
);
--> statement-breakpoint
CREATE TABLE "recent_writes" (
	"writes" bigint NOT NULL,
	"day" date NOT NULL,
	"name" text collate "C" NOT NULL,
	"range" "cidr" NOT NULL,
	CONSTRAINT "recent_writes_name_range_day_pk" PRIMARY KEY("name","range","day")
);
--> statement-breakpoint
CREATE TABLE "refused_ranges" (
	"refused_at" timestamp with time zone NOT NULL,
	"range" "cidr" PRIMARY KEY NOT NULL
);
--> statement-breakpoint
CREATE INDEX "recent_writes_day" ON "recent_writes" USING btree ("day");