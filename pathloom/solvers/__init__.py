"""The classic algorithms, which search and do not learn."""
