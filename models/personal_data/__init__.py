"""What is personal in the books, whose it is, and how it is blanked."""

ERASED = ""
"""What is left of a text. It differs from a missing one, so the feed still says that a contact acted."""
