# Temporal's dynamic configuration. Duebook needs none; the server reads changes here without a restart.
{}
