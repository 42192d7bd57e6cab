"""Metered usage: recording events, counting them, and invoicing each once."""
