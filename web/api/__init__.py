"""The HTTP API. It holds no billing logic: commands go to the workflows, and reads come from the books."""
