"""The HTTP API and the billing portal."""
