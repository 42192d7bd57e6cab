"""Changes to the books. Each function here works inside one `Transaction`, under its account's lock."""
