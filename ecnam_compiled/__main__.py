"""`python -m ecnam_compiled` compiles the installation that it is in, unless that is up to date."""

import sys

from ecnam_compiled import LIB, activate, is_switched_off
from ecnam_compiled.build import BuildError, build

if activate() and not is_switched_off():
    print("Compiling, which takes a minute or two", flush=True)
    try:
        build(LIB)
    except (BuildError, OSError) as error:
        sys.exit(f"ecnam is not compiled, because {error}")
