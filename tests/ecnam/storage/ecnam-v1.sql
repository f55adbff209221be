-- ecnam.db as the first release wrote it.
BEGIN TRANSACTION;
CREATE TABLE names (
            number TEXT PRIMARY KEY,
            name TEXT,
            metadata TEXT
        ) WITHOUT ROWID;
INSERT INTO "names" VALUES('+12025550143','Zoë Bäckerei','{"language":"de"}');
INSERT INTO "names" VALUES('+1202556*','Switchboard',NULL);
CREATE TABLE subscriber_documents (
            identity TEXT PRIMARY KEY,
            document BLOB NOT NULL
        );
CREATE TABLE subscriber_keys (
            key TEXT PRIMARY KEY,
            identity TEXT NOT NULL
        ) WITHOUT ROWID;
INSERT INTO "subscriber_keys" VALUES('+13035550188','+13035550188');
INSERT INTO "subscriber_keys" VALUES('sip:ada@example.com','+13035550188');
CREATE TABLE subscribers (
            identity TEXT PRIMARY KEY,
            aliases TEXT NOT NULL,
            provisioned TEXT NOT NULL,
            chosen TEXT NOT NULL,
            by_handset INTEGER NOT NULL
        ) WITHOUT ROWID;
INSERT INTO "subscribers" VALUES('+13035550188','["sip:ada@example.com"]','{"acr":true,"oir.mode":"permanent"}','{}',0);
CREATE INDEX subscriber_keys_by_identity ON subscriber_keys (identity);
COMMIT;
PRAGMA user_version = 1;
