CREATE TABLE "pgp_parts" (
	"position" integer NOT NULL,
	"fingerprint" text collate "C" NOT NULL,
	"id" text collate "C" NOT NULL,
	"name" text collate "C" NOT NULL,
	"packets" "bytea" NOT NULL,
	CONSTRAINT "pgp_parts_fingerprint_id_name_pk" PRIMARY KEY("fingerprint","id","name")
);
--> statement-breakpoint
CREATE TABLE "pgp_queue" (
	"id" uuid PRIMARY KEY DEFAULT gen_random_uuid() NOT NULL,
	"name" text collate "C" NOT NULL,
	"fingerprint" text collate "C",
	"pki" "bytea"
);
--> statement-breakpoint
CREATE TABLE "pgp_revocations" (
	"expires_at" timestamp with time zone NOT NULL,
	"fingerprint" text collate "C" PRIMARY KEY NOT NULL,
	"key_id" text collate "C" NOT NULL,
	"packets" "bytea" NOT NULL,
	"key_revocation" "bytea"
);
--> statement-breakpoint
CREATE TABLE "pgp_subkeys" (
	"claimed_at" timestamp with time zone NOT NULL,
	"back_signed" boolean NOT NULL,
	"fingerprint" text collate "C" NOT NULL,
	"subkey" text collate "C" NOT NULL,
	"key_id" text collate "C" NOT NULL,
	CONSTRAINT "pgp_subkeys_fingerprint_subkey_pk" PRIMARY KEY("fingerprint","subkey")
);
--> statement-breakpoint
ALTER TABLE "pgp_parts" ADD CONSTRAINT "pgp_parts_name_names_name_fk" FOREIGN KEY ("name") REFERENCES "names"("name") ON DELETE cascade ON UPDATE no action;--> statement-breakpoint
CREATE INDEX "pgp_parts_name" ON "pgp_parts" USING btree ("name");--> statement-breakpoint
CREATE INDEX "pgp_queue_name" ON "pgp_queue" USING btree ("name");--> statement-breakpoint
CREATE INDEX "pgp_queue_fingerprint" ON "pgp_queue" USING btree ("fingerprint");--> statement-breakpoint
CREATE INDEX "pgp_revocations_key_id" ON "pgp_revocations" USING btree ("key_id","fingerprint");--> statement-breakpoint
CREATE INDEX "pgp_subkeys_claims" ON "pgp_subkeys" USING btree ("key_id","back_signed" DESC NULLS LAST,"claimed_at");--> statement-breakpoint
-- Triggers, so that the writes of servers that know nothing of these tables are indexed too.
CREATE FUNCTION "note_pki_change"() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
	IF TG_OP <> 'DELETE' THEN
		INSERT INTO pgp_queue (name, fingerprint, pki) VALUES (NEW.name, NEW.pki_fingerprint, NEW.pki);
	END IF;
	IF TG_OP <> 'INSERT' THEN
		UPDATE pgp_revocations SET expires_at = greatest(OLD.expires_at, NEW.expires_at)
		WHERE fingerprint = OLD.pki_fingerprint AND expires_at < greatest(OLD.expires_at, NEW.expires_at);
	END IF;
	RETURN NULL;
END $$;--> statement-breakpoint
CREATE TRIGGER "pki_inserted" AFTER INSERT ON "names" FOR EACH ROW
WHEN (NEW.pki IS NOT NULL) EXECUTE FUNCTION "note_pki_change"();--> statement-breakpoint
CREATE TRIGGER "pki_updated" AFTER UPDATE OF "pki" ON "names" FOR EACH ROW
WHEN (OLD.pki IS DISTINCT FROM NEW.pki) EXECUTE FUNCTION "note_pki_change"();--> statement-breakpoint
CREATE TRIGGER "pki_deleted" AFTER DELETE ON "names" FOR EACH ROW
WHEN (OLD.pki IS NOT NULL) EXECUTE FUNCTION "note_pki_change"();--> statement-breakpoint
INSERT INTO "pgp_queue" (name, fingerprint, pki)
SELECT name, pki_fingerprint, pki FROM "names" WHERE pki IS NOT NULL;
