"""The connector interface, and one module per kind of data source."""
