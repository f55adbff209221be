"""One module for each kind of file. Each turns its file into rows of cells."""
