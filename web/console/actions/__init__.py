"""Every command as an action: a form, its preview, and a confirmation."""
