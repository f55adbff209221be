"""The format in PostgreSQL: the tables of `ecnam.storage.schema`, in the schema `ecnam`.

Its version is the number of migrations, kept in the table `format`. A released migration is
never edited: a change to the format is a new one at the end.
"""

# Keys sort by their bytes, as in SQLite, whatever the database's locale.
_KEY = 'text COLLATE "C" NOT NULL'

MIGRATIONS: tuple[str, ...] = (
    f"""
    CREATE TABLE names (number {_KEY} PRIMARY KEY, name text, metadata text);
    CREATE TABLE subscribers (
        identity {_KEY} PRIMARY KEY,
        aliases text NOT NULL,
        provisioned text NOT NULL,
        chosen text NOT NULL,
        by_handset integer NOT NULL
    );
    CREATE TABLE subscriber_keys (key {_KEY} PRIMARY KEY, identity {_KEY});
    CREATE INDEX subscriber_keys_by_identity ON subscriber_keys (identity);
    CREATE TABLE subscriber_documents (identity {_KEY} PRIMARY KEY, document bytea NOT NULL);
    CREATE TABLE lists (
        number {_KEY}, owner {_KEY}, list {_KEY}, note text, PRIMARY KEY (number, owner, list)
    );
    CREATE INDEX lists_by_owner ON lists (owner, list, number);
    CREATE TABLE reports (
        number {_KEY}, time bigint NOT NULL, origin {_KEY}, id {_KEY}, kind text NOT NULL,
        PRIMARY KEY (number, time, origin, id)
    );
    CREATE TABLE spending (
        source {_KEY}, day {_KEY}, queries bigint NOT NULL, PRIMARY KEY (day, source)
    );
    CREATE TABLE secrets (name {_KEY} PRIMARY KEY, value bytea NOT NULL);

    CREATE TABLE records (
        seq bigint PRIMARY KEY,
        id {_KEY} UNIQUE,
        subscriber {_KEY},
        received double precision NOT NULL,
        body text NOT NULL,
        previous_hash text NOT NULL,
        hash text NOT NULL
    );
    -- A B-tree refuses a long value, and a caller can choose a long Request-URI.
    CREATE INDEX records_by_subscriber ON records USING hash (subscriber);
    CREATE INDEX records_by_time ON records (received);
    CREATE TABLE chain (
        purged_seq bigint NOT NULL,
        purged_hash text NOT NULL,
        last_seq bigint NOT NULL,
        last_hash text NOT NULL
    );
    INSERT INTO chain VALUES (0, '', 0, '');
    CREATE TABLE access_log (
        time text NOT NULL,
        who text NOT NULL,
        what text NOT NULL,
        rowid bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY
    );

    CREATE FUNCTION append_only() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        IF TG_OP = 'DELETE' AND TG_LEVEL = 'ROW' THEN
            IF OLD.seq <= (SELECT purged_seq FROM ecnam.chain) THEN
                RETURN OLD;
            END IF;
        END IF;
        RAISE '% is append-only', TG_TABLE_NAME;
    END $$;
    CREATE TRIGGER records_no_update BEFORE UPDATE OR TRUNCATE ON records
        EXECUTE FUNCTION append_only();
    CREATE TRIGGER records_no_delete BEFORE DELETE ON records
        FOR EACH ROW EXECUTE FUNCTION append_only();
    CREATE TRIGGER access_log_no_change BEFORE UPDATE OR DELETE OR TRUNCATE ON access_log
        EXECUTE FUNCTION append_only();
    """,
)
