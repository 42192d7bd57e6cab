"""The books as double entries, for the seller's ledger."""
