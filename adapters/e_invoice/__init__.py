"""The XML of e-invoices."""
