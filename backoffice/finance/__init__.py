"""Reports on revenue and receivables, and the journal."""
