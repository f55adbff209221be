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
    ),
)
