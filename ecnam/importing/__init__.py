"""Loading files as operators save them. One reader serves every `ecnam import`."""
