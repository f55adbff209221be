"""A stand-in for a text that other processes need only compare."""

from hashlib import blake2b


def digest(text: str) -> str:
    """It keeps a number out of sight. It is no cipher: one who can guess the text can check it."""
    return blake2b(text.encode(errors="backslashreplace"), digest_size=8).hexdigest()
