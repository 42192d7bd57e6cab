#!/bin/sh
# Writes the secrets and the shard count that docker-compose.yml needs to .env, in the current folder.
set -eu

if [ -e .env ]; then
  echo ".env is there already, and was left as it is: the database knows the password in it." >&2
  exit 0
fi
umask 077
for name in POSTGRES_PASSWORD DUEBOOK_API_KEYS DUEBOOK_LINK_SECRET DUEBOOK_PAYLOAD_KEYS; do
  echo "$name=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')"
done >.env
echo "# Temporal keeps this number for the life of its data.
TEMPORAL_HISTORY_SHARDS=512" >>.env
echo "Wrote .env."
