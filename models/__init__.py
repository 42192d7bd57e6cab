"""The books: tables, their queries and migrations."""
