"""Properties of the parsers that we wrote. atheris and the tests' hypothesis both drive them.

A target is a module with `SEEDS`, sound inputs to start from; `WORDS`, pieces of its grammar;
and `opened(folder)`, a context manager that yields the check of one input.
"""

TARGETS = ("uris", "messages", "calls", "xcap", "imports")
