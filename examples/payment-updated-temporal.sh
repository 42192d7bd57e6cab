#!/bin/sh
# Tell Duebook that a customer has a new card: sh payment-updated-temporal.sh SUBSCRIPTION TOKEN
# A signal does not answer, but it is kept even while no worker runs.
set -eu

temporal workflow signal --workflow-id "subscription/$1" --name payment_updated \
  --input "{\"method\": {\"id\": \"new-card\", \"token\": \"$2\"}, \"key\": \"card-$2\"}"
