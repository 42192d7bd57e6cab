#!/bin/sh
# Makes TEMPORAL_NAMESPACE unless it is there, and waits until it can be used.
set -eu

for _ in $(seq 60); do
  if temporal workflow count >/dev/null 2>&1; then exit 0; fi
  # A new namespace exists for some seconds before it can be used.
  if ! temporal operator namespace describe --namespace "$TEMPORAL_NAMESPACE" >/dev/null 2>&1; then
    # Finished histories are kept this long, for the Web UI. The books keep every event for ever.
    temporal operator namespace create --namespace "$TEMPORAL_NAMESPACE" --retention 30d || true
  fi
  sleep 2
done
echo "The namespace $TEMPORAL_NAMESPACE could not be made at $TEMPORAL_ADDRESS." >&2
exit 1
