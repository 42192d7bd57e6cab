"""The books: tables, their queries and migrations.

The queries of a renewal are built once, as constants: building one costs more than running it.
"""
