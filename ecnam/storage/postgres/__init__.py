"""PostgreSQL behind the stores. It needs the extra `postgres`."""
