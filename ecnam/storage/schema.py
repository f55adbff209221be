"""The stored formats. A file's version is the number of migrations, kept in `PRAGMA user_version`.

A released migration is never edited: a change to the format is a new one at the end. It
needs its like in `postgres/schema.py`.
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
    (
        # number: as in names. owner: a subscriber's key, or '' for the operator.
        # list: allow, block or dno. note: the owner's own words, or NULL.
        """CREATE TABLE lists (
            number TEXT NOT NULL,
            owner TEXT NOT NULL,
            list TEXT NOT NULL,
            note TEXT,
            PRIMARY KEY (number, owner, list)
        ) WITHOUT ROWID""",
        "CREATE INDEX lists_by_owner ON lists (owner, list)",
        # What people said of a number. time: Unix seconds. origin: ftc, fcc, file or feedback.
        # id: tells a report from others, and for feedback is who gave it.
        # kind: a kind of spam, or not-spam.
        """CREATE TABLE reports (
            number TEXT NOT NULL,
            time INTEGER NOT NULL,
            origin TEXT NOT NULL,
            id TEXT NOT NULL,
            kind TEXT NOT NULL,
            PRIMARY KEY (number, time, origin, id)
        ) WITHOUT ROWID""",
        # Queries sent to a source, so that a restart does not renew its budget. day: UTC, ISO 8601.
        """CREATE TABLE spending (
            source TEXT NOT NULL,
            day TEXT NOT NULL,
            queries INTEGER NOT NULL,
            PRIMARY KEY (source, day)
        ) WITHOUT ROWID""",
    ),
    (
        # They tell which lengths of prefix exist, so that a call looks for no others.
        "CREATE INDEX name_prefixes ON names (length(number)) WHERE substr(number, -1) = '*'",
        "CREATE INDEX list_prefixes ON lists (length(number)) WHERE substr(number, -1) = '*'",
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
