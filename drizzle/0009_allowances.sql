CREATE TABLE "allowances" (
	"id" bigint PRIMARY KEY NOT NULL,
	"full_at" timestamp with time zone NOT NULL
);
--> statement-breakpoint
ALTER TABLE "names" ADD COLUMN "paid_room" integer DEFAULT 0 NOT NULL;--> statement-breakpoint
ALTER TABLE "names" ADD COLUMN "recovery_owed" integer DEFAULT 0 NOT NULL;