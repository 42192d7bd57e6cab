#!/bin/sh
# Makes TEMPORAL_NAMESPACE unless it is there, and waits until it can be used.
set -eu

for _ in $(seq 60); do
  if temporal workflow count >/dev/null 2>&1; then exit 0; fi
  # Finished histories are kept this long, for the Web UI. The books keep every event for ever.
  temporal operator namespace create --namespace "$TEMPORAL_NAMESPACE" --retention 30d || sleep 2
done
echo "The namespace $TEMPORAL_NAMESPACE could not be made at $TEMPORAL_ADDRESS." >&2
exit 1
