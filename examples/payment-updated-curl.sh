#!/bin/sh
# Tell Duebook that a customer has a new card: API_KEY=... sh payment-updated-curl.sh SUBSCRIPTION TOKEN
set -eu

curl --silent --show-error --fail-with-body "${API_URL:-http://127.0.0.1:8000}/v1/subscriptions/$1/payment_updated" \
  --header "Authorization: Bearer $API_KEY" \
  --header "Idempotency-Key: card-$2" \
  --header "Content-Type: application/json" \
  --data "{\"method\": {\"id\": \"new-card\", \"token\": \"$2\"}}"
