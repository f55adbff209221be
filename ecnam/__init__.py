"""The caller-identity server: services, lookup, storage, HTTP and the command line."""
