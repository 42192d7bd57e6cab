"""Moving customers off Stripe Billing. Each becomes the rows of an import, and is checked and written as those are."""
