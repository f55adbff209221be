"""A scratch server with sample data, and two small phones that call through it."""
