"""Tell Duebook that a customer has a new card: python payment_updated.py SUBSCRIPTION TOKEN

It needs only `duebook-client`, and finds Temporal by TEMPORAL_ADDRESS.
"""

import sys

from duebook import DuebookError, Method, PaymentUpdated, SyncClient

subscription, token = sys.argv[1:]
card = Method(id="new-card", token=token)

try:
    with SyncClient() as billing:
        # With a key, running this twice does it once.
        answer = billing.send(PaymentUpdated(subscription=subscription, method=card, key=f"card-{token}"))
except DuebookError as error:
    sys.exit(str(error))
print(answer.model_dump_json(exclude_none=True))
