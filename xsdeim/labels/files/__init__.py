"""Station files as people have them, read into tables and arrays."""
