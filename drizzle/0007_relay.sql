CREATE TABLE "relay_listeners" (
	"id" bigint PRIMARY KEY GENERATED ALWAYS AS IDENTITY (sequence name "relay_listeners_id_seq" INCREMENT BY 1 MINVALUE 1 MAXVALUE 9223372036854775807 START WITH 1 CACHE 1),
	"process" text collate "C" NOT NULL,
	"name" text collate "C" NOT NULL,
	"services" text[] NOT NULL
);
--> statement-breakpoint
CREATE TABLE "relay_processes" (
	"leased_until" timestamp with time zone NOT NULL,
	"port" integer NOT NULL,
	"id" text collate "C" PRIMARY KEY NOT NULL,
	"host" text NOT NULL,
	"secret" "bytea" NOT NULL
);
--> statement-breakpoint
ALTER TABLE "relay_listeners" ADD CONSTRAINT "relay_listeners_process_relay_processes_id_fk" FOREIGN KEY ("process") REFERENCES "public"."relay_processes"("id") ON DELETE cascade ON UPDATE no action;--> statement-breakpoint
CREATE INDEX "relay_listeners_name" ON "relay_listeners" USING btree ("name");--> statement-breakpoint
CREATE INDEX "relay_listeners_process" ON "relay_listeners" USING btree ("process");