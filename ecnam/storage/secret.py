"""The key by which we know our own dialogs after a restart. The first start makes it."""

import os
import secrets
import tempfile
from pathlib import Path

from ecnam.errors import UserError

SECRET_FILE = "sip.secret"
SECRET_BYTES = 32


def load_secret(data_dir: Path) -> bytes:
    path = data_dir / SECRET_FILE
    try:
        if not path.exists():
            with tempfile.NamedTemporaryFile(dir=data_dir, delete=False) as draft:
                draft.write(secrets.token_bytes(SECRET_BYTES))
                draft.flush()
                os.fsync(draft.fileno())
            Path(draft.name).replace(path)
        secret = path.read_bytes()
    except OSError as error:
        raise UserError(f"Cannot use {path}: {error.strerror}") from error
    if len(secret) != SECRET_BYTES:
        raise UserError(f"{path} is damaged. Delete it, and a new one will be made.")
    return secret
