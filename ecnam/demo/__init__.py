"""A scratch server with sample data and made-up sources, and small phones that call through it."""
