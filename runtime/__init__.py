"""Running Duebook: the worker, the embedded Temporal server, test clocks and scenarios."""
