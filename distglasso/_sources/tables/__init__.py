"""Tables that people made: CSV, TSV and Excel.

Read by hand, cell by cell, for two guarantees that pandas does not give: a stray word or a short
line is an error with its place, and titles, units and totals are never taken for data.
"""
