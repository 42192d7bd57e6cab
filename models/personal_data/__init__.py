"""What is personal in the books, whose it is, and how it is blanked."""
