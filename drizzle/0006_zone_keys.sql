CREATE TABLE "zone_keys" (
	"since" timestamp with time zone NOT NULL,
	"role" text collate "C" PRIMARY KEY NOT NULL,
	"zone" text NOT NULL,
	"private_key" "bytea" NOT NULL
);
