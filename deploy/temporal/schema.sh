#!/bin/sh
# Brings Temporal's own tables up to this image's version. It runs at every start.
set -eu

upgrade() {
  sql="temporal-sql-tool --plugin postgres12 --endpoint postgres --port 5432 --user duebook --database $1"
  $sql setup-schema --version 0.0
  $sql update-schema --schema-dir "/etc/temporal/schema/postgresql/v12/$2/versioned"
}

upgrade temporal temporal
upgrade temporal_visibility visibility
