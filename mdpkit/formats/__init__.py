"""Model files and tables: a module per format, and what they share."""
