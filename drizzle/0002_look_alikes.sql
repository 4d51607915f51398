ALTER TABLE "blocked_names" ADD COLUMN "skeletons" bigint[];--> statement-breakpoint
ALTER TABLE "names" ADD COLUMN "plain_skeleton" bigint;--> statement-breakpoint
CREATE INDEX "blocked_names_skeletons" ON "blocked_names" USING gin ("skeletons");--> statement-breakpoint
CREATE INDEX "blocked_names_missing_skeletons" ON "blocked_names" USING btree ("name") WHERE skeletons is null;--> statement-breakpoint
CREATE INDEX "names_unicode_plain_skeleton" ON "names" USING btree ("plain_skeleton") WHERE display_name collate "C" !~ '^[ -~]*$';--> statement-breakpoint
CREATE INDEX "names_missing_skeleton" ON "names" USING btree ("name") WHERE plain_skeleton is null and display_name collate "C" !~ '^[ -~]*$';