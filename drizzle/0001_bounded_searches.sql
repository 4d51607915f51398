DROP INDEX "names_pki_key_id";--> statement-breakpoint
CREATE INDEX "names_unicode_folded_skeleton" ON "names" USING btree ("folded_skeleton") WHERE display_name collate "C" !~ '^[ -~]*$';--> statement-breakpoint
CREATE INDEX "names_unicode_spelled_skeleton" ON "names" USING btree ("spelled_skeleton") WHERE spelled_skeleton is not null and display_name collate "C" !~ '^[ -~]*$';--> statement-breakpoint
CREATE INDEX "names_pki_copies" ON "names" USING btree ("pki_key_id","pki_fingerprint","pki_rank") WHERE pki_key_id is not null;