"""The caller-identity server: services, lookup, storage, HTTP and the command line."""

import ecnam_compiled

ecnam_compiled.activate()
