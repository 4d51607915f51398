CREATE TABLE "log_epochs" (
	"size" bigint NOT NULL,
	"published" boolean PRIMARY KEY NOT NULL,
	"complete" boolean NOT NULL,
	"checkpoint" text NOT NULL,
	"entry" "bytea" NOT NULL,
	"edge" "bytea" NOT NULL
);
--> statement-breakpoint
CREATE TABLE "log_imports" (
	"prefix" integer NOT NULL,
	"label" "bytea" NOT NULL,
	"name" text collate "C" NOT NULL
);
--> statement-breakpoint
CREATE TABLE "log_leaves" (
	"version" bigint NOT NULL,
	"label" "bytea" PRIMARY KEY NOT NULL,
	"previous_head" "bytea" NOT NULL,
	"record" "bytea" NOT NULL
);
--> statement-breakpoint
CREATE TABLE "log_names" (
	"name" text collate "C" PRIMARY KEY NOT NULL,
	"label" "bytea" NOT NULL,
	"vrf_proof" "bytea"
);
--> statement-breakpoint
CREATE TABLE "log_nodes" (
	"id" integer PRIMARY KEY NOT NULL,
	"slots" "bytea" NOT NULL
);
--> statement-breakpoint
CREATE TABLE "log_queue" (
	"id" bigint PRIMARY KEY GENERATED ALWAYS AS IDENTITY (sequence name "log_queue_id_seq" INCREMENT BY 1 MINVALUE 1 MAXVALUE 9223372036854775807 START WITH 1 CACHE 1),
	"time" timestamp with time zone NOT NULL,
	"revision" bigint NOT NULL,
	"recovery_counter" bigint NOT NULL,
	"scheme" "scheme" NOT NULL,
	"kind" text NOT NULL,
	"name" text collate "C" NOT NULL,
	"registration_id" "bytea" NOT NULL,
	"keys" "bytea" NOT NULL,
	"recovery_key" "bytea",
	"pki_digest" "bytea"
);
--> statement-breakpoint
CREATE TABLE "log_records" (
	"version" bigint NOT NULL,
	"label" "bytea" NOT NULL,
	"hash" "bytea" NOT NULL,
	"record" "bytea",
	CONSTRAINT "log_records_label_version_pk" PRIMARY KEY("label","version")
);
--> statement-breakpoint
CREATE TABLE "log_staged" (
	"position" integer PRIMARY KEY NOT NULL,
	"ends" boolean NOT NULL,
	"name" text collate "C" NOT NULL,
	"label" "bytea" NOT NULL,
	"vrf_proof" "bytea",
	"record" "bytea" NOT NULL
);
--> statement-breakpoint
CREATE TABLE "log_state" (
	"single" boolean PRIMARY KEY DEFAULT true NOT NULL,
	"origin" text NOT NULL,
	"signing_seed" "bytea" NOT NULL,
	"vrf_seed" "bytea" NOT NULL,
	"import_id" uuid DEFAULT gen_random_uuid() NOT NULL,
	"labelled_to" text collate "C",
	"imported_to" integer,
	CONSTRAINT "log_state_single" CHECK (single)
);
--> statement-breakpoint
CREATE TABLE "log_tiles" (
	"index" bigint NOT NULL,
	"level" integer NOT NULL,
	"content" "bytea" NOT NULL,
	CONSTRAINT "log_tiles_level_index_pk" PRIMARY KEY("level","index")
);
--> statement-breakpoint
CREATE INDEX "log_imports_prefix" ON "log_imports" USING btree ("prefix");--> statement-breakpoint
CREATE INDEX "log_queue_name" ON "log_queue" USING btree ("name");--> statement-breakpoint
CREATE INDEX "log_staged_name" ON "log_staged" USING btree ("name");--> statement-breakpoint
-- Hashes do not compress.
ALTER TABLE "log_tiles" ALTER COLUMN "content" SET STORAGE EXTERNAL;--> statement-breakpoint
-- It has no primary key, and a database that is replicated logically must still be able to delete.
ALTER TABLE "log_imports" REPLICA IDENTITY FULL;--> statement-breakpoint
CREATE FUNCTION "queue_for_log"(state "names", kind text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
	INSERT INTO log_queue (time, kind, name, registration_id, revision, scheme, keys, recovery_key, recovery_counter, pki_digest)
	VALUES (clock_timestamp(), kind, state.name, state.registration_id, state.revision, state.scheme,
		substring(state.key FOR 64), state.recovery_key, state.recovery_counter, sha256(state.pki));
END $$;--> statement-breakpoint
-- Triggers, so that every change is logged, also those of servers that know nothing of the log.
CREATE FUNCTION "note_change_for_log"() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE has_new_owner boolean;
BEGIN
	IF TG_OP = 'INSERT' THEN
		IF current_setting('densys.restoring', true) IS DISTINCT FROM 'on' THEN
			PERFORM queue_for_log(NEW, 'provisioned');
		END IF;
		RETURN NULL;
	END IF;
	-- A name that the import has not reached goes first, so that its chain shows what was changed.
	IF NOT EXISTS (SELECT FROM log_names WHERE name = OLD.name) THEN
		PERFORM queue_for_log(OLD, 'imported') WHERE NOT EXISTS (SELECT FROM log_queue WHERE name = OLD.name);
	END IF;
	IF TG_OP = 'DELETE' THEN
		PERFORM queue_for_log(OLD, coalesce(
			nullif(current_setting('densys.removal', true), ''),
			CASE WHEN OLD.expires_at <= now() THEN 'expired' ELSE 'deleted' END
		));
		RETURN NULL;
	END IF;
	has_new_owner := (OLD.scheme, substring(OLD.key FOR 32)) <> (NEW.scheme, substring(NEW.key FOR 32));
	PERFORM queue_for_log(NEW, CASE
		WHEN NOT has_new_owner THEN 'changed'
		WHEN OLD.recovery_counter = NEW.recovery_counter THEN 'rotated'
		ELSE 'recovered'
	END);
	RETURN NULL;
END $$;--> statement-breakpoint
CREATE TRIGGER "log_inserted_or_deleted" AFTER INSERT OR DELETE ON "names" FOR EACH ROW
EXECUTE FUNCTION "note_change_for_log"();--> statement-breakpoint
CREATE TRIGGER "log_updated" AFTER UPDATE OF "key", "scheme", "pki", "recovery_key", "recovery_counter", "registration_id" ON "names" FOR EACH ROW
WHEN (
	(substring(OLD.key FOR 64), OLD.scheme, OLD.pki, OLD.recovery_key, OLD.recovery_counter, OLD.registration_id) IS DISTINCT FROM
	(substring(NEW.key FOR 64), NEW.scheme, NEW.pki, NEW.recovery_key, NEW.recovery_counter, NEW.registration_id)
) EXECUTE FUNCTION "note_change_for_log"();
