"""What touches the world: the books, gateways, mail and PDFs."""
