"""Reading the tables that users bring: CSV, TSV and xlsx."""
