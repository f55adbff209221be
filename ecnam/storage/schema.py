"""The stored format. Its version is the number of migrations, kept in `PRAGMA user_version`.

A released migration is never edited: a change to the format is a new one at the end.
"""

MIGRATIONS: tuple[tuple[str, ...], ...] = (
    (
        # number: E.164, or a prefix of one followed by "*". metadata: a JSON object, or NULL.
        """CREATE TABLE names (
            number TEXT PRIMARY KEY,
            name TEXT,
            metadata TEXT
        ) WITHOUT ROWID""",
        # identity: E.164, or sip:user@host. aliases: a JSON array of the same. provisioned (by
        # the operator) and chosen (by the user): JSON objects such as {"oir.mode": "permanent"}.
        """CREATE TABLE subscribers (
            identity TEXT PRIMARY KEY,
            aliases TEXT NOT NULL,
            provisioned TEXT NOT NULL,
            chosen TEXT NOT NULL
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
