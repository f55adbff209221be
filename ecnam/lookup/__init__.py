"""Finding a name: the sources, their caches, and the deadline over all of them."""
