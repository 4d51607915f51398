CREATE TYPE "recovery_operation" AS ENUM('set', 'replace', 'remove', 'recover');--> statement-breakpoint
CREATE TABLE "recovery_changes" (
	"counter" bigint NOT NULL,
	"revision" bigint NOT NULL,
	"time" timestamp with time zone NOT NULL,
	"operation" "recovery_operation" NOT NULL,
	"owner_scheme" "scheme" NOT NULL,
	"scheme" "scheme" NOT NULL,
	"name" text collate "C" NOT NULL,
	"owner_key" "bytea" NOT NULL,
	"recovery_key" "bytea",
	"content" "bytea" NOT NULL,
	"signature" "bytea" NOT NULL,
	"new_key_signature" "bytea" NOT NULL,
	CONSTRAINT "recovery_changes_name_counter_pk" PRIMARY KEY("name","counter")
);
--> statement-breakpoint
ALTER TABLE "names" ADD COLUMN "recovery_key" "bytea";--> statement-breakpoint
ALTER TABLE "names" ADD COLUMN "recovery_counter" bigint DEFAULT 0 NOT NULL;--> statement-breakpoint
ALTER TABLE "names" ADD COLUMN "allowance_full_at" timestamp with time zone;--> statement-breakpoint
ALTER TABLE "names" ADD COLUMN "bound_allowance_full_at" timestamp with time zone;--> statement-breakpoint
ALTER TABLE "recovery_changes" ADD CONSTRAINT "recovery_changes_name_names_name_fk" FOREIGN KEY ("name") REFERENCES "names"("name") ON DELETE cascade ON UPDATE no action;--> statement-breakpoint
-- A server that knows nothing of recovery keys would let a thief delete the name.
CREATE FUNCTION "keep_recoverable_name"() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
	IF OLD.expires_at > now() AND current_setting('densys.removes_recoverable', true) IS DISTINCT FROM 'on' THEN
		RAISE 'a name with a recovery key cannot be deleted';
	END IF;
	RETURN OLD;
END $$;--> statement-breakpoint
CREATE TRIGGER "recoverable_deleted" BEFORE DELETE ON "names" FOR EACH ROW
WHEN (OLD.recovery_key IS NOT NULL) EXECUTE FUNCTION "keep_recoverable_name"();
