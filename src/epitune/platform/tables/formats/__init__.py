"""The kinds of file that hold tables, each read into sheets of cells."""
