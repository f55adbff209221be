"""Several processes as one server: workers on one machine, and nodes that share Redis."""
