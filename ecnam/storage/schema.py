"""The stored formats. A file's version is the number of migrations, kept in `PRAGMA user_version`.

A released migration is never edited: a change to the format is a new one at the end.
"""

Migrations = tuple[tuple[str, ...], ...]

# ecnam.db
MIGRATIONS: Migrations = (
    (
        # number: E.164, or a prefix of one followed by "*". metadata: a JSON object, or NULL.
        """CREATE TABLE names (
            number TEXT PRIMARY KEY,
            name TEXT,
            metadata TEXT
        ) WITHOUT ROWID""",
        # identity: E.164, or sip:user@host. aliases: a JSON array of the same. provisioned (by
        # the operator) and chosen (by the user): JSON objects such as {"oir.mode": "permanent"}.
        # by_handset: 1 until the operator provisions a row that XCAP made.
        """CREATE TABLE subscribers (
            identity TEXT PRIMARY KEY,
            aliases TEXT NOT NULL,
            provisioned TEXT NOT NULL,
            chosen TEXT NOT NULL,
            by_handset INTEGER NOT NULL
        ) WITHOUT ROWID""",
        # One row for each identity and each alias, so that no key can have two owners.
        """CREATE TABLE subscriber_keys (
            key TEXT PRIMARY KEY,
            identity TEXT NOT NULL
        ) WITHOUT ROWID""",
        "CREATE INDEX subscriber_keys_by_identity ON subscriber_keys (identity)",
        # The simservs document as the user last wrote it, in UTF-8. Calls never read it.
        """CREATE TABLE subscriber_documents (
            identity TEXT PRIMARY KEY,
            document BLOB NOT NULL
        )""",
    ),
)


def _append_only(table: str, *, may_delete: str = "0") -> tuple[str, str]:
    refuse = f"BEGIN SELECT RAISE(ABORT, '{table} is append-only'); END"
    return (
        f"CREATE TRIGGER {table}_no_update BEFORE UPDATE ON {table} {refuse}",
        f"CREATE TRIGGER {table}_no_delete BEFORE DELETE ON {table}"
        f" WHEN NOT ({may_delete}) {refuse}",
    )


# mcid.db. It is a file apart, so that a long import cannot hold a record up.
MCID_MIGRATIONS: Migrations = (
    (
        # body: the record as canonical JSON. id, subscriber and received (Unix time) repeat
        # parts of it for the indexes. hash: SHA-256 of previous_hash and body, in hex.
        """CREATE TABLE records (
            seq INTEGER PRIMARY KEY,
            id TEXT NOT NULL UNIQUE,
            subscriber TEXT NOT NULL,
            received REAL NOT NULL,
            body TEXT NOT NULL,
            previous_hash TEXT NOT NULL,
            hash TEXT NOT NULL
        )""",
        "CREATE INDEX records_by_subscriber ON records (subscriber, seq)",
        "CREATE INDEX records_by_time ON records (received)",
        # One row: the chain's two ends, without which records could go missing there unnoticed.
        """CREATE TABLE chain (
            purged_seq INTEGER NOT NULL,
            purged_hash TEXT NOT NULL,
            last_seq INTEGER NOT NULL,
            last_hash TEXT NOT NULL
        )""",
        "INSERT INTO chain VALUES (0, '', 0, '')",
        *_append_only("records", may_delete="OLD.seq <= (SELECT purged_seq FROM chain)"),
        "CREATE TABLE access_log (time TEXT NOT NULL, who TEXT NOT NULL, what TEXT NOT NULL)",
        *_append_only("access_log"),
    ),
)
