"""Tables that people made: CSV, TSV and Excel."""
