"""Pure decisions. Nothing here reads a clock, a file or a database: `now` is an argument."""
