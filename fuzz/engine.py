"""Runs one target under atheris: TARGET SCRATCH_FOLDER [libFuzzer's options]."""

import sys
from importlib import import_module
from pathlib import Path

import atheris


def main(name: str, scratch: str, *options: str) -> None:
    with atheris.instrument_imports(include=["sip_glue", "ecnam"]):
        target = import_module(f"fuzz.{name}")
    corpus, dictionary = Path(scratch, "corpus"), Path(scratch, "words")
    corpus.mkdir()
    for index, seed in enumerate(target.SEEDS):
        (corpus / str(index)).write_bytes(seed)
    escaped = ("".join(f"\\x{byte:02x}" for byte in word) for word in target.WORDS)
    dictionary.write_text("".join(f'"{word}"\n' for word in escaped))
    with target.opened(Path(scratch)) as check:
        atheris.Setup([name, str(corpus), f"-dict={dictionary}", *options], check)
        atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
